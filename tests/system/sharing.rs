//! What NFS servers and overlayfs need. The servers themselves are in `manual`.

use crate::support::{Lab, Volume};

/// `handle save PATH` prints a file's handle, and `handle open HANDLE` says what it opens.
fn install_tool(lab: &Lab) {
    let tool = r#"#!/usr/bin/env python3
import ctypes, os, stat, struct, sys
libc = ctypes.CDLL(None, use_errno=True)
if sys.argv[1] == "save":
    handle = ctypes.create_string_buffer(struct.pack("Ii", 128, 0), 136)
    assert libc.name_to_handle_at(-100, sys.argv[2].encode(), handle, ctypes.byref(ctypes.c_int()), 0) == 0
    sys.exit(print(handle.raw.hex()))
fd = libc.open_by_handle_at(os.open("mnt", 0), bytes.fromhex(sys.argv[2]), 0)
if fd < 0:
    print(os.strerror(ctypes.get_errno()))
elif stat.S_ISDIR(os.fstat(fd).st_mode):
    print(os.path.relpath(os.readlink(f"/proc/self/fd/{fd}")))
else:
    print(os.read(fd, 100).decode().strip())
"#;
    std::fs::write(lab.path("handle"), tool).unwrap();
    lab.sh("chmod +x handle");
}

const STALE: &str = "Stale file handle";

#[test]
fn a_handle_opens_its_file_after_a_remount_until_that_is_gone() {
    let lab = Lab::new();
    install_tool(&lab);
    let volume = Volume::mounted(&lab, "");
    lab.sh("mkdir -p mnt/a/b/c; echo old >mnt/a/file; gfrfs snapshot create vol kept; echo new >mnt/a/file");
    let paths =
        ["a/file", "a/b/c", ".snapshots/kept/a/file", ".snapshots/kept/a/b", ".snapshots", "."];
    let handles = paths.map(|path| lab.sh(&format!("./handle save mnt/{path}")));
    let opened = || handles.clone().map(|handle| lab.sh(&format!("./handle open {handle}")));
    lab.sh("mv mnt/a mnt/moved");
    let expected =
        ["new", "mnt/moved/b/c", "old", "mnt/.snapshots/kept/a/b", "mnt/.snapshots", "mnt"];
    for options in ["ro", "rw"] {
        volume.umount();
        volume.try_mount(options).succeeds();
        assert_eq!(opened(), expected, "{options}");
    }
    lab.sh("rm -r mnt/moved; gfrfs snapshot delete vol kept; gfrfs snapshot create vol kept");
    volume.remount();
    assert_eq!(opened(), [STALE, STALE, STALE, STALE, "mnt/.snapshots", "mnt"]);
    assert_eq!(lab.sh("ls -A mnt"), "");
}

#[test]
fn a_handle_in_a_dataset_lasts_until_a_restore_and_that_of_its_top_beyond() {
    let lab = Lab::new();
    install_tool(&lab);
    let volume = Volume::mounted(&lab, "");
    lab.sh("gfrfs dataset create vol a/set; cd mnt/a/set; mkdir dir; echo old >file; gfrfs snapshot create . kept; echo new >file");
    let handles = ["file", "dir", ".snapshots/kept/dir", "."]
        .map(|path| lab.sh(&format!("./handle save mnt/a/set/{path}")));
    let opened = || handles.clone().map(|handle| lab.sh(&format!("./handle open {handle}")));
    volume.remount();
    assert_eq!(opened(), ["new", "mnt/a/set/dir", "mnt/a/set/.snapshots/kept/dir", "mnt/a/set"]);
    lab.sh("gfrfs snapshot restore mnt/a/set kept");
    assert_eq!(opened(), [STALE, STALE, "mnt/a/set/.snapshots/kept/dir", "mnt/a/set"]);
}

#[test]
fn a_handle_never_opens_a_later_file_of_the_same_number() {
    let lab = Lab::new();
    install_tool(&lab);
    let volume = Volume::mounted(&lab, "");
    // As a crash does, this takes the volume back to before the file, and whatever the timing.
    lab.sh("gfrfs umount mnt; cp -a vol earlier; gfrfs mount vol mnt; echo first >mnt/file");
    let number = lab.sh("stat -c %i mnt/file");
    let handle = lab.sh("./handle save mnt/file");
    lab.sh(
        "gfrfs umount mnt; rm -r vol; mv earlier vol; gfrfs mount vol mnt; echo second >mnt/file",
    );
    assert_eq!(lab.sh("stat -c %i mnt/file"), number);
    assert_eq!(lab.sh(&format!("./handle open {handle}")), STALE);
    volume.remount();
    assert_eq!(
        lab.sh(&format!("./handle open {handle}; cat mnt/file")),
        format!("{STALE}\nsecond")
    );
}

#[test]
fn overlayfs_keeps_its_changes_on_the_volume() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    let mount =
        "mount -t overlay -o lowerdir=mnt/lower,upperdir=mnt/upper,workdir=mnt/work layers merged";
    lab.sh(&format!(
        "mkdir -p mnt/{{lower/dir,upper,work}} merged; {mount}; umount merged
         for name in dir/moved dir/hidden grown removed replaced; do echo $name >mnt/lower/$name; done
         {mount}; cd merged
         echo more >>grown; mv dir/moved replaced; rm -r removed dir; mkdir dir; cd ..; umount merged"
    ));
    volume.remount();
    let found = lab.sh(&format!(
        "{mount}; cd merged; cat grown replaced >../first; find . | sort; cat grown replaced; cd ..; umount merged"
    ));
    assert_eq!(found, ".\n./dir\n./grown\n./replaced\ngrown\nmore\ndir/moved");
    assert_eq!(lab.sh("stat -c '%F %t,%T' mnt/upper/removed"), "character special file 0,0");
    assert_eq!(lab.sh("cat mnt/lower/grown"), "grown");
}

#[test]
fn overlayfs_keeps_a_copy_that_only_its_index_names() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    let mount = "mount -t overlay -o index=on,lowerdir=mnt/lower,upperdir=mnt/upper,workdir=mnt/work layers merged";
    lab.sh(&format!(
        "mkdir mnt/{{lower,upper,work}} merged; echo old >mnt/lower/one; ln mnt/lower/{{one,two}}
         {mount}; echo precious >>merged/one; rm merged/one; umount merged"
    ));
    volume.remount();
    let found = lab.sh(&format!("{mount}; cat merged/two merged/two; umount merged"));
    assert_eq!(found, "old\nprecious\nold\nprecious");
}
