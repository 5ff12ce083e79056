//! Likely slips in naming nodes, and an `init` that fails.

use crate::support::{Lab, Volume, assert_tree, manifest};

#[test]
fn a_node_whose_disk_is_not_mounted_is_warned_of() {
    let lab = Lab::new();
    assert!(!lab.run("gfrfs init tryout").succeeds().stderr.contains("mounted"));
    for disk in ["disk1", "disk2", "disk3"] {
        lab.disk(disk, 32);
    }
    assert!(!lab.run("gfrfs init vol disk{1,2,3}/gfr").succeeds().stderr.contains("mounted"));
    lab.sh("mkdir bare planned etc; echo \"LABEL=x $PWD/planned ext4 nofail\" >etc/fstab
        mount -t overlay -o lowerdir=etc:/etc none /etc");
    lab.run("gfrfs init other disk{1,2}/other bare/gfr").fails(0, &["bare/gfr", "disk mounted?"]);
    lab.run("gfrfs replace vol 1 planned/a").fails(0, &["planned/a", "is not mounted"]);
    lab.run("gfrfs reshape vol --add planned/b").fails(0, &["planned/b", "is not mounted"]);
    lab.disk("planned", 32);
    assert!(!lab.run("gfrfs init last {disk1,planned}/last").succeeds().stderr.contains("mounted"));
}

#[test]
fn a_host_or_a_tilde_that_is_taken_as_a_folder_is_warned_of() {
    let lab = Lab::new();
    lab.run("gfrfs init vol s1:7070 nas:/pool '~/disk'")
        .fails(0, &["s1:7070", "http://HOST:PORT", "gfrfs node", "did not expand"]);
    lab.run("gfrfs replace vol 1 s2:7070").fails(0, &["taken as a folder"]);
}

#[test]
fn init_takes_no_folder_for_an_identity_and_warns_root_in_a_users_directory() {
    let lab = Lab::new();
    lab.sh("mkdir -p lib/gfrfs-node/one; gfrfs init lib/gfrfs/pool; install -d -o nobody home");
    lab.run("gfrfs init home/vol").fails(0, &["will be root's", "as that user"]);
}

#[test]
fn a_failed_init_can_be_run_again_also_with_other_arguments() {
    let lab = Lab::new();
    lab.sh("mkdir full; mount -t tmpfs -o nr_inodes=4 none full");
    lab.run("gfrfs init vol a b c full/d").fails(1, &["full/d", "run the command again"]);
    // Its last step fails too, when the nodes hold a whole volume of another layout.
    lab.sh("mkdir vol/volume.json.new");
    lab.run("gfrfs init vol c b a d").fails(1, &["cannot write", "run the command again"]);
    lab.sh("rmdir vol/volume.json.new");
    let nodes = ["a", "b", "c", "d", "e", "f"].map(String::from);
    let volume = Volume::init(&lab, "", &nodes).and_mount("").filled(1);
    assert_eq!(volume.status()["can_lose"], 2);
    volume.umount();
    lab.sh("rm -r e f; gfrfs mount -o ro vol mnt");
    volume.assert_files();
    assert_eq!(lab.sh("find vol -name '*init*'"), "");
}

#[test]
fn init_never_takes_the_nodes_of_a_failed_one_that_were_put_to_use() {
    let lab = Lab::new();
    lab.sh("mkdir -p vol/volume.json.new");
    lab.run("gfrfs init vol nodes/{1..3}").exits(1);
    // So small a file is in the journal alone.
    lab.sh("rmdir vol/volume.json.new; gfrfs attach other nodes/*");
    let other = Volume::at(&lab, "other").and_mount("");
    lab.sh("echo precious >other.mnt/file; sync other.mnt/file");
    other.crash();
    let before = manifest(lab.path("nodes"));
    lab.run("gfrfs init vol nodes/{1..3}").fails(1, &["already a gfrfs node"]);
    assert_tree(lab.path("nodes"), &before);
}
