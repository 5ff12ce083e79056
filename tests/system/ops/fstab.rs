//! mount(8), umount(8) and fstab.

use super::install;
use crate::support::{Lab, MIB, Volume, assert_noise, write_noise};

#[test]
fn a_line_of_fstab_mounts_and_plain_umount_loses_nothing() {
    let lab = Lab::new();
    install(&lab);
    lab.sh("gfrfs init 'my vol'");
    let volume = Volume::at(&lab, "my vol");
    for (seed, kind) in [(1, "gfrfs"), (2, "fuse.gfrfs")] {
        let options = "defaults,nofail,_netdev,noatime,allow_other,x-systemd.after=/disk1";
        volume.sh(&format!(
            r#"echo "${{VOL// /\\040}}/ ${{MNT// /\\040}} {kind} {options} 0 0" >/etc/fstab
               mount -a; mount -av; mount "$MNT"
               [[ $(findmnt -no FSTYPE "$MNT") == fuse.gfrfs && $(findmnt -no SOURCE "$MNT") == "$VOL" ]]
               df -T "$MNT" | grep "^$VOL  *fuse.gfrfs ""#
        ));
        write_noise(volume.path("file"), seed, 20 * MIB);
        // A shutdown kills whatever is left the moment that umount returns.
        let pid = volume.pid().as_raw_pid();
        volume.sh(&format!(r#"umount "$MNT" -c; ! grep -qs '^State:.[^ZX]' /proc/{pid}/status"#));
        assert!(!lab.is_mounted(&volume.mnt));
        volume.sh(&format!(r#"mount -n -t {kind} -o ro "$VOL" "$MNT""#));
        assert_noise(volume.path("file"), seed, 20 * MIB);
        volume.run(r#"touch "$MNT/new""#).fails(1, &["Read-only"]);
        volume.sh(r#"umount "$MNT""#);
    }
}

#[test]
fn the_helper_keeps_to_the_flags_and_exit_statuses_of_mount() {
    let lab = Lab::new();
    install(&lab);
    let volume = Volume::init(&lab, "", &[]);
    lab.sh("mount -f -t gfrfs vol mnt");
    lab.run("mount -t gfrfs -o nonsense vol mnt").fails(1, &["nonsense"]);
    lab.run("mount -t gfrfs typo mnt").fails(32, &["typo", "not a gfrfs volume"]);
    lab.run("mount -t gfrfs vol absent").fails(32, &["absent"]);
    assert!(!lab.is_mounted("mnt"));
    lab.sh("mount -s -t gfrfs -o nonsense vol mnt; echo kept >mnt/file; sync mnt/file");
    lab.run("cd mnt; umount ../mnt").fails(32, &["in use"]);
    volume.crash();
    assert_eq!(lab.sh("mount -t gfrfs vol mnt; cat mnt/file"), "kept");
    volume.crash();
    lab.sh("umount mnt");
    assert!(!lab.is_mounted("mnt"));
}

#[test]
fn umount_stores_everything_however_it_is_spelled() {
    let lab = Lab::new();
    install(&lab);
    lab.sh("gfrfs init 'my vol'");
    let volume = Volume::at(&lab, "my vol");
    let (ours, plain) = (r#"gfrfs mount "$VOL" "$MNT""#, r#"mount -t gfrfs "$VOL" "$MNT""#);
    let spellings = [
        (ours, r#"umount "$MNT""#),
        (plain, r#"umount "$MNT""#),
        (
            r#"mount -t gfrfs -o _netdev "$VOL" "$MNT"; grep _netdev /run/mount/utab"#,
            r#"umount "$MNT""#,
        ),
        (plain, r#"umount "$MNT/""#),
        (plain, r#"umount -R "$MNT""#),
        (plain, r#"exec 3<"$MNT"; umount -l "$MNT""#),
        (plain, r#"umount -f "$MNT""#),
    ];
    for (seed, (mount, umount)) in (1..).zip(spellings) {
        volume.sh(mount);
        let pid = volume.pid().as_raw_pid();
        write_noise(volume.path("file"), seed, 8 * MIB);
        volume.sh(&format!("{umount}; kill -9 {pid} || true"));
        volume.mount();
        assert_noise(volume.path("file"), seed, 8 * MIB);
        volume.umount();
        assert_eq!(lab.sh("cat /run/mount/utab"), "", "{umount}");
    }
}

#[test]
fn the_helper_has_the_defaults_of_mount() {
    let lab = Lab::new();
    install(&lab);
    Volume::init(&lab, "", &[]);
    for (options, flags) in
        [("dev,suid", ""), ("defaults", ""), ("nodev", ",nodev"), ("user,exec", ",nosuid,nodev")]
    {
        let script = format!("mount -t gfrfs -o {options} vol mnt; findmnt -no VFS-OPTIONS mnt");
        assert_eq!(lab.sh(&script), format!("rw{flags},relatime"));
        lab.sh("umount mnt");
    }
}

#[test]
fn a_remount_changes_the_flags_and_read_only_has_everything_stored() {
    let lab = Lab::new();
    install(&lab);
    let volume = Volume::mounted(&lab, "");
    lab.run("exec 3>mnt/file; mount -o remount,ro mnt").fails(32, &["open for writing"]);
    lab.run("mount -o remount,ro mnt; touch mnt/new").fails(1, &["Read-only"]);
    let flags = lab.sh("mount -o remount,rw,noexec mnt; findmnt -no VFS-OPTIONS mnt");
    assert_eq!(flags, "rw,nosuid,nodev,noexec,relatime");
    let pid = volume.pid().as_raw_pid();
    lab.sh(&format!("echo kept >mnt/file; mount -o remount,ro mnt; kill -9 {pid}"));
    volume.mount();
    assert_eq!(lab.sh("cat mnt/file"), "kept");

    lab.sh("mkdir reader; mount -t gfrfs -o ro vol reader");
    lab.run("mount -o remount,rw reader").fails(32, &["was mounted read-only"]);
    let pid = volume.pid().as_raw_pid();
    lab.sh(&format!(
        "mount -o remount,ro mnt; umount reader; umount mnt
         ! grep -qs '^State:.[^ZX]' /proc/{pid}/status"
    ));
}

#[test]
fn bind_mounts_and_lazy_unmounts_work_through_the_helper() {
    let lab = Lab::new();
    install(&lab);
    let volume = Volume::mounted(&lab, "");
    let pid = volume.pid().as_raw_pid();
    lab.sh(&format!(
        "mkdir bound; mount --bind mnt bound; umount mnt; echo last >bound/file; umount bound
         ! grep -qs '^State:.[^ZX]' /proc/{pid}/status"
    ));
    volume.mount();
    assert_eq!(lab.sh("exec 3<mnt/file; umount -l mnt; cat <&3"), "last");
    assert!(!lab.is_mounted("mnt"));
}

#[test]
fn a_line_of_fstab_names_the_key_of_an_encrypted_volume() {
    let lab = Lab::new();
    install(&lab);
    lab.sh(
        r#"echo words >key; echo other >wrong; gfrfs init vol --encrypt --key-file key; mkdir mnt
              echo "$PWD/vol $PWD/mnt gfrfs nofail,key_file=$PWD/key 0 0" >/etc/fstab
              mount -a; echo kept >mnt/file; umount mnt"#,
    );
    lab.run("mount -t gfrfs -o key_file=wrong vol mnt").fails(32, &["key is wrong"]);
    assert_eq!(lab.sh("mount -a; cat mnt/file; umount mnt"), "kept");
}
