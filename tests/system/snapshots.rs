//! Snapshots.

use std::fs::{self, File};
use std::io::Write;

use crate::space::free;
use crate::support::{
    Lab, MIB, Volume, assert_noise, assert_same_tree, noise, wait_until, write_noise,
};

/// Each snapshot's name, and the bytes that only it holds.
fn list(lab: &Lab) -> Vec<(String, u64)> {
    let list = lab.run("gfrfs snapshot list vol --json").succeeds().json();
    let entry = |snapshot: &serde_json::Value| {
        (snapshot["name"].as_str().unwrap().into(), snapshot["unique_bytes"].as_u64().unwrap())
    };
    list.as_array().unwrap().iter().map(entry).collect()
}

#[test]
fn a_snapshot_has_unflushed_data_and_cannot_change() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(2);
    let mut open = File::create(volume.path("open")).unwrap();
    assert!(!volume.path(".snapshots/one").exists());
    open.write_all(&noise(1, MIB)).unwrap();
    lab.sh("gfrfs snapshot create mnt one");
    open.write_all(b"later").unwrap();
    drop(open);
    assert_eq!(lab.sh("ls -A mnt; ls mnt/.snapshots"), "files\nopen\none");
    for change in [
        "touch new",
        "dd if=/dev/zero of=open count=1 oflag=append conv=notrunc,fsync",
        "dd if=/dev/zero of=open count=1 conv=notrunc,fsync",
        "echo more >>open",
        "truncate -s 0 open",
        "rm open",
        "mv open other",
        "chmod 0 open",
        "setfattr -n user.a open",
        "mkdir ../two",
        "rmdir files/empty",
    ] {
        lab.run(&format!("cd mnt/.snapshots/one; {change}")).fails(1, &["Read-only"]);
    }
    assert_noise(volume.path(".snapshots/one/open"), 1, MIB);
    lab.run("ln mnt/.snapshots/one/open mnt/link").exits(1);
    lab.run("mv mnt/.snapshots mnt/other").exits(1);
    lab.sh("rm -rf mnt/*");
    volume.crash();
    volume.mount();
    assert_noise(volume.path(".snapshots/one/open"), 1, MIB);
    assert_same_tree(lab.path("files"), volume.path(".snapshots/one/files"));
}

#[test]
fn a_name_that_is_used_again_shows_the_new_snapshot() {
    let lab = Lab::new();
    Volume::mounted(&lab, "");
    for text in ["first", "second"] {
        lab.sh(&format!("echo {text} >mnt/file; gfrfs snapshot create vol daily"));
        assert_eq!(
            lab.sh("ls mnt/.snapshots; cat mnt/.snapshots/daily/file"),
            format!("daily\n{text}")
        );
        lab.sh("gfrfs snapshot delete vol daily; ! test -e mnt/.snapshots/daily");
        assert_eq!(lab.sh("ls mnt/.snapshots"), "");
    }
}

#[test]
fn a_snapshot_keeps_its_permissions() {
    let lab = Lab::new();
    Volume::mounted(&lab, "");
    lab.sh("echo secret >mnt/private; chmod 600 mnt/private; echo open >mnt/public
        gfrfs snapshot create vol one; chmod 644 mnt/private");
    let cat = "setpriv --reuid 65534 --regid 65534 --clear-groups cat mnt/.snapshots/one";
    assert_eq!(lab.sh(&format!("{cat}/public")), "open");
    lab.run(&format!("{cat}/private")).fails(1, &["Permission denied"]);
}

#[test]
fn an_unmounted_restore_keeps_every_snapshot_and_inode_number_and_adds_none() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(2);
    lab.sh("gfrfs snapshot create vol old; rm -r mnt/files/deep; echo x >mnt/files/large
        echo new >mnt/new; gfrfs snapshot create vol new");
    let used = lab.sh("stat -c %i mnt/new");
    let number = lab.sh("stat -c %i mnt/files/large");
    volume.umount();
    lab.sh("gfrfs snapshot restore vol old");
    volume.mount();
    volume.assert_files();
    assert_eq!(lab.sh("ls mnt; cat mnt/.snapshots/new/new"), "files\nnew");
    assert_eq!(lab.sh("stat -c %i mnt/files/large; ls mnt/.snapshots"), number + "\nnew\nold");
    assert_ne!(lab.sh("touch mnt/newer; stat -c %i mnt/newer"), used);
}

#[test]
fn snapshots_survive_cleaning_and_lost_nodes_and_give_their_space_back() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[24; 6]).and_mount("").filled(2);
    let empty = free(&volume);
    // What the snapshot holds is spread thinly over segments that cleaning has to rewrite.
    for round in 0..40 {
        write_noise(volume.path(format!("kept{round}")), round, MIB / 4);
        write_noise(volume.path("dropped"), round, MIB / 2);
    }
    lab.sh("rm mnt/dropped; gfrfs snapshot create vol one; gfrfs snapshot create vol two
        rm mnt/kept*");
    assert_eq!(list(&lab), [("one".into(), 0), ("two".into(), 0)]);
    lab.sh("gfrfs snapshot delete vol two");
    assert_eq!(list(&lab), [("one".into(), 10 * MIB)]);
    lab.run("dd if=/dev/zero of=mnt/filler bs=1M oflag=sync").fails(1, &["No space"]);
    assert!(fs::metadata(volume.path("filler")).unwrap().len() > empty - 14 * MIB);
    lab.sh("rm mnt/filler");
    lab.delete_nodes("disk{2,3}/gfr");
    lab.sh("gfrfs repair vol; gfrfs umount mnt; rm -r disk{1,6}/gfr");
    volume.mount();
    for round in 0..40 {
        assert_noise(volume.path(format!(".snapshots/one/kept{round}")), round, MIB / 4);
    }
    volume.wait_healthy();
    lab.sh("gfrfs snapshot delete vol one");
    wait_until("the space is back", || free(&volume) > empty - 2 * MIB);
}

#[test]
fn fifty_snapshots_do_not_cost_fifty_trees() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    let cost = || {
        volume.umount();
        let stored = lab.size_of("vol/node1");
        volume.mount();
        // Now and then a daemon starts with 16 MiB more, which would hide the cost of a tree.
        let memory = (0..3).map(|_| {
            volume.remount();
            volume.memory("RssAnon")
        });
        (memory.min().unwrap(), stored)
    };
    let none = cost();
    lab.sh("cd mnt; seq -f 'a-file-with-a-name-of-some-length-%g' 20000 | xargs touch");
    let one = cost();
    lab.sh("for n in $(seq 50); do echo $n >mnt/changed; gfrfs snapshot create vol $n; done");
    let fifty = cost();
    assert!(fifty.0 < one.0 + 4 * (one.0 - none.0), "memory: {none:?} {one:?} {fifty:?}");
    assert!(fifty.1 < 3 * one.1, "stored: {none:?} {one:?} {fifty:?}");
    assert_eq!(lab.sh("cat mnt/.snapshots/{1,50}/changed"), "1\n50");
    assert_eq!(list(&lab).len(), 50);
}
