//! Birth times, the flags of chattr, labels, and `statfs`.

use crate::support::{Lab, Volume};

#[test]
fn a_birth_time_never_changes() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    let born = lab.sh("touch mnt/file; stat -c %.9W mnt/file");
    let age = lab.sh("date +%s.%N").parse::<f64>().unwrap() - born.parse::<f64>().unwrap();
    assert!((0.0..300.0).contains(&age), "{born}");
    lab.sh("echo more >mnt/file; touch -d 2001-01-01 mnt/file; mv mnt/file mnt/moved; gfrfs snapshot create vol a");
    volume.remount();
    assert_eq!(lab.sh("stat -c %.9W mnt/moved mnt/.snapshots/a/moved | uniq"), born);
}

/// The exit status of each change in `dir`, where `file` and `folder` have `flag`.
fn outcomes(lab: &Lab, dir: &str, flag: char, remount: impl Fn()) -> Vec<(&'static str, bool)> {
    lab.sh(&format!(
        "mkdir {dir}/{flag}; cd {dir}/{flag}; mkdir folder; echo 1 | tee file other folder/inner
         setfattr -n user.a file; chattr +{flag} file folder"
    ));
    remount();
    let changes = [
        "cat file",
        "echo 2 >file",
        "echo 2 >>file",
        "echo 2 1<>file",
        "truncate -s 0 file",
        "fallocate -p -l 1 file",
        "cp other file",
        "chmod 600 file",
        "chown 1 file",
        "touch -d 2001-01-01 file",
        "setfattr -n user.b file",
        "setfattr -x user.a file",
        "ln file link",
        "mv file moved",
        "mv other file",
        "rm file",
        "touch folder/new",
        "echo 2 >folder/inner",
        "mv folder/inner moved",
        "mv other folder/inner",
        "rm folder/inner",
        "mv folder moved",
        "ln other folder/link",
        "mv other folder/other",
        "setpriv --reuid 1 chattr -ia file",
        "lsattr file | grep -q '^-*[ia]'",
        "chattr -ia file folder; rm -r file folder",
    ];
    let works = |change| lab.run(&format!("cd {dir}/{flag}; {change}")).code == Some(0);
    changes.into_iter().map(|change| (change, works(change))).collect()
}

#[test]
fn flags_forbid_what_they_do_on_ext4() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    lab.ext4_disk("ext4", 16);
    for flag in ['i', 'a'] {
        assert_eq!(
            outcomes(&lab, "mnt", flag, || volume.remount()),
            outcomes(&lab, "ext4", flag, || {})
        );
    }
    lab.run("touch mnt/file; chattr +c mnt/file").fails(1, &["not supported"]);
    lab.run("gfrfs snapshot create vol a; chattr +i mnt/.snapshots/a/file")
        .fails(1, &["Read-only"]);
}

#[test]
fn a_flag_holds_against_descriptors_and_mappings() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    lab.run("echo 1 >mnt/file; exec 3<>mnt/file; chattr +a mnt/file; echo 2 >&3")
        .fails(1, &["not permitted"]);
    let map = r#"python3 -c 'import mmap, os
fd = os.open("mnt/file", os.O_RDWR | os.O_APPEND); os.write(fd, b"3"); mmap.mmap(fd, 0)'"#;
    lab.run(map).fails(1, &["OSError"]);
    assert_eq!(lab.sh("cat mnt/file"), "1\n3");
    volume.remount();
    assert_eq!(lab.sh("cat mnt/file"), "1\n3");
}

#[test]
fn a_label_is_read_once_one_is_stored() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    lab.run("touch mnt/{a,b}; getfattr -n security.selinux mnt/a").fails(1, &["not supported"]);
    lab.sh("setfattr -n security.selinux -v u:r:t:s0 mnt/b");
    volume.remount();
    lab.run("getfattr -n security.selinux mnt/a").fails(1, &["No such attribute"]);
    assert_eq!(lab.sh("ls -Z mnt | tr -s ' '"), " ? a\nu:r:t:s0 b");
}

#[test]
fn the_counts_of_a_huge_volume_fit_32_bits() {
    let lab = Lab::new();
    lab.sh(
        "mkdir disk; mount -t tmpfs -o size=600t,nr_inodes=0 disk disk; gfrfs init vol disk/{1..6}",
    );
    let volume = Volume::at(&lab, "vol").and_mount("");
    let found = rustix::fs::statvfs(volume.path("")).unwrap();
    for count in [found.f_blocks, found.f_bfree, found.f_bavail, found.f_files, found.f_ffree] {
        assert!((1 << 20..1 << 31).contains(&count), "{count}");
    }
    let free = volume.status()["free_bytes"].as_u64().unwrap();
    assert!(free > 200 << 40 && free.abs_diff(found.f_bavail * found.f_frsize) < 1 << 20, "{free}");
}
