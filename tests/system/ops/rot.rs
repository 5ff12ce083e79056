//! Disks that spoil blocks: the count, the warning, and its end.

use super::{on_disks, write_program};
use crate::support::{Lab, MIB, Volume, assert_noise, each_node, edit, wait_until, write_noise};

/// Flips a bit in each of `blocks` blocks, all over the largest segment of a node.
fn spoil(lab: &Lab, number: u64, blocks: usize) {
    edit(&lab.largest(&format!("disk{number}/node/segments")), |bytes| {
        let step = bytes.len() / blocks;
        bytes.iter_mut().skip(9).step_by(step).take(blocks).for_each(|byte| *byte ^= 1);
    });
}

fn with_a_file<'a>(lab: &'a Lab, options: &str) -> Volume<'a> {
    let volume = on_disks(lab).and_mount(options);
    write_noise(volume.path("file"), 1, 8 * MIB);
    volume.remount();
    volume
}

#[test]
fn each_bad_block_is_counted_once_whoever_finds_it() {
    let lab = Lab::new();
    let volume = with_a_file(&lab, "");
    spoil(&lab, 1, 100);
    assert_noise(volume.path("file"), 1, 8 * MIB);
    volume.wait_for("the read's finds are mended", |status| !status["last_repair"].is_null());
    assert_eq!(each_node(&volume.wait_healthy(), "bad_blocks"), [100, 0, 0, 0, 0, 0]);

    let mut expected = [100, 0, 0, 0, 0, 0];
    for (node, harm) in [(2, "truncate -s -300000"), (3, "rm")] {
        let file = lab.largest(&format!("disk{node}/node/segments"));
        let scrub = lab.run(&format!("{harm} {file:?}; gfrfs scrub vol --json"));
        expected[node - 1] = scrub.succeeds().json()["blocks_mended"].as_u64().unwrap();
        assert!(expected[node - 1] > 70, "{scrub}");
        assert_eq!(each_node(&volume.status(), "bad_blocks"), expected);
    }
    volume.remount();
    assert_eq!(each_node(&volume.status(), "bad_blocks"), expected);
}

#[test]
fn a_node_that_is_deleted_has_no_bad_blocks() {
    let lab = Lab::new();
    let volume = with_a_file(&lab, "");
    lab.delete_nodes("disk1/node");
    assert_noise(volume.path("file"), 1, 8 * MIB);
    volume.wait_for("it is rebuilt", |status| !status["last_repair"].is_null());
    lab.sh("gfrfs scrub vol");
    assert_eq!(each_node(&volume.wait_healthy(), "bad_blocks"), [0; 6]);
}

#[test]
fn a_rotting_disk_is_named_until_it_is_cleared_or_replaced() {
    let lab = Lab::new();
    let told =
        "echo \"$GFRFS_EVENTS|$GFRFS_NODES|$GFRFS_LOCATIONS|$GFRFS_NEW_BAD_BLOCKS\" >>events";
    write_program(&lab, "hook", told);
    let volume = with_a_file(&lab, "on_change=hook");
    let place = lab.path("disk3/node");
    let hear = |event: &str, blocks: u64| {
        let line = format!("{event}|3|{}|{blocks}", place.display());
        wait_until(&line, || lab.run("cat events").stdout.contains(&line));
    };
    let warnings = || volume.status()["warnings"].to_string();
    spoil(&lab, 3, 5);
    volume.umount();
    lab.sh("gfrfs scrub vol");
    lab.run("gfrfs status vol").exits(0).prints("node 3").prints("5 bad").prints("gfrfs clear");
    volume.mount();
    hear("start mended", 5);

    lab.run("gfrfs clear vol 9").fails(1, &["9"]);
    lab.sh("gfrfs clear vol disk3");
    assert_eq!(warnings(), "[]");
    volume.crash();
    assert!(!warnings().contains("bad"));
    volume.mount();
    spoil(&lab, 3, 1);
    lab.sh("rm events; gfrfs scrub vol");
    wait_until("it is told", || {
        lab.run("grep 'mended.*|3|.*disk3/node|1$' events").code == Some(0)
    });
    assert!(warnings().contains("disk3/node"));
    lab.disk("disk7", 256);
    lab.sh("gfrfs replace vol 3 disk7/node");
    assert_eq!(warnings(), "[]");
}
