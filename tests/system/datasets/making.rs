//! Making, using and deleting datasets.

use super::{assert_usage, listed};
use crate::conformance::{fsx, pjdfstest};
use crate::support::{Lab, MIB, Volume, assert_same_tree, assert_tree, manifest, prose};

#[test]
fn pjdfstest_and_fsx_pass_in_a_dataset() {
    let lab = Lab::new();
    Volume::mounted(&lab, "");
    lab.sh("gfrfs dataset create vol set quota=1G");
    let inside = Volume { mnt: "mnt/set".into(), ..Volume::at(&lab, "vol") };
    pjdfstest(&inside);
    fsx(&inside, 1, 3000).wait().succeeds().prints("A-OK");
    assert_usage(&lab, "set");
}

#[test]
fn a_directory_becomes_one_with_no_data_copied_and_stays_one_through_a_crash() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(8);
    // So many that only a checkpoint can hold the change.
    lab.sh(
        "gfrfs dataset create vol files/deep/inner; cd mnt/files; mkdir many; touch many/{1..3000}",
    );
    let (before, used) = (manifest(volume.path("files")), volume.status()["used_bytes"].clone());
    lab.sh("ln mnt/files/large mnt/outside");
    lab.run("gfrfs dataset create vol files").fails(1, &["\"files/large\"", "nothing was changed"]);
    lab.sh("rm mnt/outside; gfrfs dataset create vol /files/");
    assert_tree(volume.path("files"), &before);
    volume.crash();
    volume.mount();
    assert_tree(volume.path("files"), &before);
    assert_eq!(volume.status()["used_bytes"], used);
    assert_eq!(listed(&lab, "files/deep/inner")["used_bytes"], 0);
    [".", "files"].into_iter().for_each(|path| assert_usage(&lab, path));
}

#[test]
fn mv_crosses_its_edge_and_links_do_not() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(2);
    lab.sh("gfrfs dataset create vol a; gfrfs dataset create vol b; mv mnt/files mnt/a/; mv mnt/a/files mnt/b/");
    assert_same_tree(lab.path("files"), volume.path("b/files"));
    lab.run("ln mnt/b/files/large mnt/a/").fails(1, &["Invalid cross-device link"]);
    lab.run("rmdir mnt/a").fails(1, &["busy"]);
    lab.run("mv mnt/b mnt/a/").fails(1, &["busy"]);
    lab.sh("mkdir mnt/dir; mv mnt/b mnt/dir/c; gfrfs export mnt/dir/c out files");
    lab.run("mv mnt/dir mnt/a/").fails(1, &["busy"]);
    assert_same_tree(lab.path("files"), lab.path("out/files"));
    assert_usage(&lab, "dir/c");
}

#[test]
fn wrong_paths_and_settings_are_refused_with_the_reason() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    lab.sh("mkdir mnt/dir; ln -s dir mnt/link; touch mnt/file; gfrfs dataset create vol set; touch mnt/set/file");
    for (command, code, words) in [
        ("dataset create vol link/new", 1, "symbolic link"),
        ("dataset create vol dir/../../out", 1, "`..`"),
        ("dataset create vol file", 1, "is a file"),
        ("dataset create vol set", 1, "already"),
        ("dataset create vol .snapshots/new", 1, "snapshots"),
        ("dataset create vol new job_rate=1M", 1, "only quota"),
        ("dataset create vol new quota=0", 2, "above 0"),
        ("dataset create vol new --from set@none", 1, "no snapshot"),
        ("dataset create vol quota=1G", 2, "is a setting"),
        ("dataset create vol $PWD/mnt/new", 2, "give \"new\""),
        ("dataset delete vol set", 1, "--recursive"),
        ("dataset delete vol . --recursive", 1, "root"),
        ("snapshot create mnt/dir name", 1, "not a dataset"),
        ("set vol compress=inherit", 1, "above the root"),
        ("mount -o snapshot=name vol mnt", 2, "read-only"),
    ] {
        lab.run(&format!("gfrfs {command}")).fails(code, &[words]);
    }
    lab.sh("gfrfs umount mnt; gfrfs dataset delete vol set --recursive; gfrfs dataset create vol $'\\xff'");
    volume.mount();
    assert_eq!(lab.sh("ls -b mnt"), "dir\nfile\nlink\n\\377");
}

#[test]
fn settings_are_inherited() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    lab.sh("gfrfs dataset create vol raw compress=none; gfrfs dataset create vol raw/below
        gfrfs dataset create vol raw/packed compress=zstd-3");
    std::fs::write(lab.path("text"), prose(1, 8 * MIB)).unwrap();
    let stored = |dataset: &str| {
        let before = volume.status()["used_bytes"].as_u64().unwrap();
        lab.sh(&format!("cp text mnt/{dataset}/; gfrfs umount mnt; gfrfs mount vol mnt; cmp text mnt/{dataset}/text"));
        volume.status()["used_bytes"].as_u64().unwrap() - before
    };
    assert!(
        stored("raw/below") >= 8 * MIB && stored("raw/packed") < 4 * MIB && stored(".") < 4 * MIB
    );

    let script = "exec 3>>mnt/raw/below/text; gfrfs set mnt/raw readonly=on; echo more >&3";
    lab.run(script).fails(1, &["Read-only file system"]);
    lab.run("rm mnt/raw/packed/text").fails(1, &["Read-only file system"]);
    lab.run("gfrfs get mnt/raw/below")
        .succeeds()
        .prints("compress=inherit\nquota=none\nreadonly=on");
    lab.sh("gfrfs set vol --dataset raw/packed readonly=off; rm mnt/raw/packed/text");
}

#[test]
fn a_clone_takes_no_room_and_outlives_its_origin() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[24; 6]).and_mount("").filled(8);
    lab.sh("gfrfs dataset create vol files; gfrfs snapshot create mnt/files then");
    let used = volume.status()["used_bytes"].clone();
    lab.sh("gfrfs dataset create vol clone --from files@then");
    assert_eq!(volume.status()["used_bytes"], used);
    lab.sh("echo other >mnt/files/large; gfrfs dataset delete vol files --recursive");
    volume.fill_up("clone/filler");
    lab.sh("rm mnt/clone/filler; touch -r files mnt/clone");
    lab.sh("gfrfs umount mnt; umount -l disk1 disk2; gfrfs mount -o ro vol mnt");
    assert_same_tree(lab.path("files"), volume.path("clone"));
}

#[test]
fn overlayfs_works_in_a_dataset() {
    let lab = Lab::new();
    Volume::mounted(&lab, "");
    let found = lab.sh("gfrfs dataset create vol set; mkdir merged; cd mnt/set; mkdir lower upper work; echo a | tee lower/{a,b} >/dev/null
        mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work layers ../../merged; cd ../..
        echo b >>merged/a; rm merged/b; cat merged/*; umount merged");
    assert_eq!(found, "a\nb");
}
