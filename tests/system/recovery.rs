//! `attach`, `export` and `replace`.

use serde_json::json;

use crate::main_job::assert_traffic;
use crate::nodes::under_load;
use crate::support::{Lab, MIB, Volume, assert_same_tree, assert_tree, manifest};

#[test]
fn any_k_nodes_in_any_order_are_the_volume() {
    let lab = Lab::new();
    Volume::mounted(&lab, "").filled(1).umount();
    let (nodes, mut random) = (manifest(lab.path("vol")), fastrand::Rng::with_seed(1));
    for (a, b) in (1..=6).flat_map(|a| (1..a).map(move |b| (a, b))) {
        let mut left: Vec<String> =
            (1..=6).filter(|n| ![a, b].contains(n)).map(|n| format!("vol/node{n}")).collect();
        random.shuffle(&mut left);
        lab.sh(&format!("gfrfs attach v{a}{b} {}; gfrfs export v{a}{b} o{a}{b}", left.join(" ")));
        assert_same_tree(lab.path("files"), lab.path(format!("o{a}{b}/files")));
    }
    assert_tree(lab.path("vol"), &nodes);
}

#[test]
fn a_new_machine_gets_the_volume_back_whole() {
    let lab = Lab::new();
    lab.disk("vol", 256);
    Volume::mounted(&lab, "").filled(4).umount();
    lab.disk("new", 256);
    lab.sh("mv vol/node6 new/a; mv vol/node1 new/b; mv vol/node4 new/c; mv vol/node3 new/d
        umount vol");
    lab.run("gfrfs attach pool new/*").succeeds().prints("degraded").prints("gfrfs replace");
    let pool = Volume::at(&lab, "pool").and_mount("");
    pool.assert_files();
    lab.sh("gfrfs replace pool 2 new/e; gfrfs replace pool 5 new/f");
    assert_eq!(pool.status()["can_lose"], 2);
    pool.umount();
    lab.sh("rm -r new/[ab]");
    pool.mount();
    pool.assert_files();
}

#[test]
fn attach_mends_a_volume_directory_in_place() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(1);
    volume.umount();
    lab.sh("rm -r vol/{volume.json,gfrfs.log,node2,node3}; gfrfs attach vol vol/node*
        echo '{' >vol/volume.json; gfrfs attach vol vol/node*");
    volume.mount();
    volume.wait_healthy();
    volume.assert_files();
}

#[test]
fn export_keeps_attributes_and_holes_and_takes_paths() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(20);
    lab.sh("gfrfs snapshot create vol old; rm mnt/files/plain; sync mnt
        gfrfs export mnt part files/deep /files/large .snapshots/old/files");
    assert_eq!(lab.sh("ls part/files"), "deep\nlarge");
    assert_same_tree(lab.path("files"), lab.path("part/.snapshots/old/files"));
    let everything = manifest(volume.path(""));
    volume.umount();

    // Neither FUSE nor a writable node is needed.
    lab.sh("mount --bind -o ro vol vol; mount --bind /dev/null /dev/fuse; gfrfs export vol all");
    assert_tree(lab.path("all"), &everything);
    assert!(lab.sh("du -B1 all/files/holes | cut -f1").parse::<u64>().unwrap() < MIB);
    lab.run("gfrfs export vol some files/large nope").exits(1).prints("nope: no such file");
    lab.sh("cmp {files,some/files}/large");
}

#[test]
fn export_sees_what_a_mount_has_not_flushed() {
    let lab = Lab::new();
    Volume::mounted(&lab, "");
    assert_eq!(lab.sh("echo fresh >mnt/file; gfrfs export vol out >&2; cat out/file"), "fresh");
}

#[test]
fn export_neither_overwrites_nor_follows_links_out_of_its_destination() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    lab.sh("mkdir mnt/dir out outside; echo ours | tee mnt/{dir/file,file,link,fine}
        echo theirs | tee out/file outside/target
        ln -s ../outside out/dir; ln -s ../outside/target out/link");
    volume.umount();
    let outside = manifest(lab.path("outside"));
    lab.run("gfrfs export vol out").fails(1, &["3 paths"]).prints("dir:").prints("link:");
    lab.run("gfrfs export vol out ../outside dir/file").fails(1, &["2 paths"]);
    assert_tree(lab.path("outside"), &outside);
    assert_eq!(lab.sh("cat out/file out/fine"), "theirs\nours");
}

#[test]
fn export_to_a_full_disk_says_so() {
    let lab = Lab::new();
    Volume::mounted(&lab, "").filled(4).umount();
    lab.disk("small", 2);
    lab.run("gfrfs export vol small/out").exits(1).prints("No space left");
    assert!(!lab.path("small/out/files/large").exists());
}

fn replace_lost_and_working_nodes(mounted: bool) {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(8);
    let replace = || {
        volume.take_away(&[2]);
        let report = lab.run("gfrfs replace vol 2 new2 --json").succeeds().json();
        if !mounted {
            assert_traffic(&report, 2, &json!([3, 4, 5, 6]), 1.0);
        }
        lab.sh("gfrfs replace vol 5 'new 5/'");
    };
    if mounted {
        under_load(&volume, replace);
    } else {
        volume.umount();
        replace();
        volume.mount();
    }
    let status = volume.status();
    assert_eq!(Volume::nodes_in(&status, "online"), [1, 2, 3, 4, 5, 6], "{status}");
    assert_eq!(status["nodes"][4]["location"], lab.path("new 5").to_str().unwrap());
    let released = manifest(lab.path("vol/node5"));
    lab.sh("date >mnt/later");
    volume.remount_without(&[1, 3]);
    volume.assert_files();
    assert_tree(lab.path("vol/node5"), &released);
}

#[test]
fn replace_while_mounted() {
    replace_lost_and_working_nodes(true);
}

#[test]
fn replace_while_unmounted() {
    replace_lost_and_working_nodes(false);
}

#[test]
fn a_working_node_is_replaced_with_no_redundancy_to_spare() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(4);
    volume.take_away(&[1, 2]);
    lab.sh("gfrfs replace vol 3 new3");
    lab.delete_nodes("vol/node3");
    volume.remount();
    volume.assert_files();
}

#[test]
fn a_new_disk_at_the_old_place_waits_for_replace() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[32; 6]).and_mount("").filled(4);
    lab.sh("umount -l disk4");
    lab.ext4_disk("disk4", 32);
    let status = volume.wait_for("it is noticed", |status| status["state"] == "degraded");
    assert!(status["next"].as_str().unwrap().contains("replace"), "{status}");
    lab.sh("gfrfs replace mnt 4 disk4/gfr");
    assert_eq!(volume.status()["state"], "healthy");
}

#[test]
fn replace_follows_a_node_that_has_moved() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(4);
    volume.take_away(&[6]);
    lab.sh("gfrfs replace vol 6 away6");
    let status = volume.status();
    assert!(status["state"] == "healthy" && status["last_repair"].is_null(), "{status}");
}

#[test]
fn a_volume_goes_on_after_a_loss_that_the_operator_accepts() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(4);
    volume.umount();
    volume.take_away(&[1, 2, 3]);
    assert_eq!(volume.status()["state"], "unreadable");
    lab.run("gfrfs replace --degraded vol 1 new1").fails(1, &["--accept-loss"]);
    lab.sh("for n in 1 2 3; do gfrfs replace --degraded --accept-loss vol $n new$n; done");
    volume.mount();
    let damaged = lab.run("gfrfs scrub vol --json").exits(1).json()["damaged_files"].clone();
    // The report escapes names that are not UTF-8, so the files are found by reading them.
    let deleted =
        lab.sh(r#"find mnt -type f ! -exec sh -c 'cat "$0" >/dev/null' {} \; -delete -printf x"#);
    assert_eq!(deleted.len(), damaged.as_array().unwrap().len());
    lab.sh("cp -a files mnt/more; gfrfs scrub vol");
    assert_eq!(volume.wait_healthy()["can_lose"], 2);
}

#[test]
fn replace_takes_the_copy_of_a_node_that_has_turned_read_only() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[32; 6]).and_mount("").filled(4);
    lab.when_not_busy("mount -o remount,ro disk2");
    lab.sh("date >mnt/later; sync mnt/later
        cp -a disk2/gfr rescued; gfrfs replace vol 2 rescued");
    assert_eq!(volume.status()["state"], "healthy");
    volume.umount();
    lab.sh("rm -r disk{1,3}/gfr; gfrfs mount -o ro vol mnt");
    volume.assert_files();
}

#[test]
fn accepting_the_loss_of_one_node_does_not_remake_another_that_was_only_moved() {
    let lab = Lab::new();
    let volume =
        Volume::on_disks(&lab, "--survive 1 --point msr", &[32; 5]).and_mount("").filled(4);
    volume.umount();
    lab.sh("rm -r disk2/gfr; mv disk3/gfr disk3/moved");
    lab.disk("new", 32);
    let replaced = lab.run("gfrfs replace vol 2 new/gfr --accept-loss");
    assert!(replaced.succeeds().stderr.contains("bring offline nodes back"), "{}", replaced.stderr);
    assert!(!lab.path("disk3/gfr").exists());
    lab.sh("gfrfs replace vol 3 disk3/moved --accept-loss");
    volume.mount();
    volume.wait_healthy();
    volume.assert_files();
}
