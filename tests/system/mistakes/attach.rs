//! Restore drills and forks on directories.

use crate::support::{Lab, Volume, assert_tree, manifest};

#[test]
fn a_volume_json_that_was_copied_along_leads_to_no_original() {
    let lab = Lab::new();
    lab.sh("mkdir -p disks/5 vol; ln -s $PWD/disks/5 vol/node5");
    let nodes = ["disks/1", "disks/2", "disks/3", "disks/4", "vol/node5", "disks/6"];
    Volume::init(&lab, "", &nodes.map(String::from)).and_mount("").filled(1).umount();
    let originals = manifest(lab.path("disks"));
    lab.sh("cp -a vol drill; cp -a disks/[1-4] drill/; gfrfs attach drill drill/[1-4]");
    let drill = Volume::at(&lab, "drill").and_mount("");
    drill.assert_files();
    lab.sh("date >drill.mnt/new");
    assert_eq!(Volume::nodes_in(&drill.status(), "online"), [1, 2, 3, 4]);
    drill.umount();
    assert_tree(lab.path("disks"), &originals);
}

#[test]
fn attach_in_place_leaves_out_the_nodes_that_it_is_not_given() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(1);
    volume.umount();
    let left_out = manifest(lab.path("vol/node6"));
    lab.sh("gfrfs attach vol vol/node[1-5]; gfrfs mount vol mnt; date >mnt/new; gfrfs umount mnt");
    assert_tree(lab.path("vol/node6"), &left_out);
    lab.sh("gfrfs attach vol vol/node[1-6]; gfrfs repair vol; gfrfs status vol");
}

#[test]
fn a_volume_json_that_root_brings_back_is_its_users() {
    let lab = Lab::new();
    lab.sh("gfrfs init vol; chown -R nobody vol; rm vol/volume.json; gfrfs attach vol vol/node*");
    assert_eq!(lab.sh("find vol ! -user nobody"), "");
}
