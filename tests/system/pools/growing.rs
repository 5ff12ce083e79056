//! `add`, `remove`, and `reshape` of a pool.

use serde_json::json;

use super::{Pool, node, sum};
use crate::support::{Lab, MIB, Volume};

#[test]
fn a_seventh_disk_adds_room_by_copying_little_more_than_it_takes() {
    let lab = Lab::new();
    let pool = Pool::new(&lab, "", &[128; 6], 80);
    let (size, segments) = (pool.number("size_bytes"), pool.segments());
    lab.disk("disk7", 128);
    lab.run("gfrfs add vol disk7/gfr --dry-run")
        .succeeds()
        .prints("nothing is recoded")
        .prints("afterwards");
    assert_eq!(lab.sh("ls disk7"), "");

    let report = lab.run("gfrfs add vol disk7/gfr --json").succeeds().json();
    let (grown, stored) = (pool.number("size_bytes"), pool.stored(7));
    assert!(grown >= size * 114 / 100, "from {size} to {grown}");
    assert!(sum(&report["bytes_received"]) <= stored * 12 / 10, "{stored} bytes, after {report}");
    assert_eq!(sum(&report["bytes_sent"]), report["bytes_written"]);
    assert_eq!(pool.segments(), segments);
    assert!(lab.size_of("disk?/gfr/segments") <= (1..=7).map(|number| pool.stored(number)).sum());
    pool.assert_survives(&[1, 7]);
    lab.run("gfrfs add vol disk7/gfr").fails(1, &["node 7 already"]);
}

#[test]
fn status_says_when_a_reshape_would_gain_and_the_command_that_it_names_does() {
    let lab = Lab::new();
    let pool = Pool::new(&lab, "--point msr", &[64; 4], 70);
    (5..=7).for_each(|number| drop(lab.disk(&format!("disk{number}"), 64)));
    lab.sh("gfrfs add vol disk{5..7}/gfr");
    let (size, gain) = (pool.number("size_bytes"), pool.number("reshape_gain_bytes"));
    let warnings = pool.volume.status()["warnings"].to_string();
    lab.sh(warnings.split('`').nth(1).unwrap());
    assert!(pool.number("size_bytes") >= size + gain * 8 / 10);
    assert_eq!(pool.volume.status()["reshape_gain_bytes"], json!(null));
    pool.assert_survives(&[2, 6]);
}

#[test]
fn a_working_node_and_a_lost_one_are_drained_without_recoding_where_others_have_room() {
    let lab = Lab::new();
    let pool = Pool::new(&lab, "-n 4", &[64; 7], 40);
    let segments = pool.segments();
    lab.run("gfrfs remove vol 2").succeeds().prints("nothing is recoded").prints("can be pulled");
    pool.unplug(&[2, 5]);
    let report = lab.run("gfrfs remove mnt disk5 --json").succeeds().json();
    assert_eq!(sum(&report["bytes_sent"]), report["bytes_written"]);
    let status = pool.volume.status();
    assert_eq!((&status["state"], &status["can_lose"]), (&json!("healthy"), &json!(2)));
    assert_eq!(Volume::nodes_in(&status, "online"), [1, 3, 4, 6, 7]);
    assert_eq!(pool.segments(), segments);
    pool.assert_survives(&[1, 7]);
}

#[test]
fn stripes_over_all_nodes_are_recoded_and_what_does_not_fit_is_refused() {
    let lab = Lab::new();
    let pool = Pool::new(&lab, "", &[48; 6], 70);
    let segments = pool.segments();
    lab.run("gfrfs remove vol 5 6").fails(1, &["does not fit", "nothing was changed"]);
    lab.run("gfrfs remove vol 3 4 5 6").fails(1, &["can survive"]);
    lab.run("gfrfs remove vol 9").fails(1, &["no node 9"]);
    assert_eq!((pool.segments(), &pool.volume.status()["changing"]), (segments, &json!(false)));
    lab.run("gfrfs remove vol 6").succeeds().prints("is recoded");
    pool.unplug(&[6]);
    assert_eq!(pool.volume.status()["layouts"][0]["n"], 5);
    pool.assert_survives(&[1, 2]);
}

#[test]
fn a_move_goes_on_after_a_crash_and_survives_as_many_losses_meanwhile() {
    let lab = Lab::new();
    let pool = Pool::new(&lab, "", &[64; 6], 80);
    lab.sh("gfrfs set vol job_rate=1M");
    lab.disk("disk7", 64);
    let adding = lab.spawn("gfrfs add vol disk7/gfr");
    let status = pool.volume.wait_for("data is moving", |status| {
        status["rebalance"]["done_bytes"].as_u64() > Some(2 * MIB)
    });
    assert_eq!((&status["can_lose"], &status["moves"][0]["to"]), (&json!(2), &json!(7)));
    pool.volume.crash();
    adding.wait().exits(1);
    assert_eq!(pool.volume.status()["changing"], true);
    for lost in [[1, 2], [3, 7]] {
        pool.unplug(&lost);
        pool.volume.try_mount("ro").succeeds();
        pool.assert_files();
        pool.volume.umount();
        pool.plug_in(&lost);
    }
    lab.sh("gfrfs job pause vol rebalance; gfrfs set vol job_rate=none");
    lab.run("gfrfs add vol disk7/gfr").succeeds().prints("moved");
    assert!(pool.stored(7) > 16 * MIB);
    pool.volume.mount();
    pool.assert_survives(&[4, 7]);
}

#[test]
fn a_fixed_layout_becomes_a_pool_and_a_pool_takes_another_policy() {
    let lab = Lab::new();
    let pool = Pool::new(&lab, "-n 5", &[32, 32, 64, 64, 96], 30);
    let size = pool.number("size_bytes");
    lab.sh("gfrfs reshape vol --survive 2");
    assert!(pool.number("size_bytes") > size * 12 / 10);
    assert_eq!(pool.volume.status()["policy"]["layout"], json!(null));
    lab.sh("gfrfs reshape vol --survive 3");
    assert_eq!(pool.number("can_lose"), 3);
    pool.assert_survives(&[3, 4, 5]);
    let segments = pool.segments();
    lab.sh("gfrfs reshape vol --survive 3");
    assert_eq!(pool.segments(), segments);
}

#[test]
fn a_released_volume_takes_add_and_remove_with_no_rewrite() {
    let lab = Lab::new();
    lab.sh(r#"tar -xf "$REPO/tests/fixtures/0.1.0-msr.tar.gz""#);
    let (volume, names) =
        (Volume::at(&lab, "vol"), "find vol/node*/segments -type f -printf '%f\\n' | sort -u");
    // This codes the data that the journal still holds.
    lab.sh("gfrfs repair vol");
    let segments = lab.sh(names);
    lab.sh("gfrfs add vol vol/node98 vol/node99; gfrfs remove vol 1 2; rm -r vol/node1 vol/node2");
    assert_eq!(lab.sh(names), segments);
    volume.mount();
    let status = volume.status();
    assert_eq!(node(&status, 3)["state"], "online");
    volume.remount_without(&[3, 4][..status["can_lose"].as_u64().unwrap() as usize]);
    lab.sh(r#""$REPO/tests/fixtures/describe" mnt | diff manifest -"#);
}

#[test]
fn what_is_written_during_a_remove_leaves_room_for_its_recoding() {
    let lab = Lab::new();
    let pool = Pool::new(&lab, "", &[64; 7], 55);
    pool.volume.umount();
    pool.volume.try_mount("delay_ms=50").succeeds();
    let removing = lab.spawn("gfrfs remove vol 3");
    pool.volume.wait_for("it recodes", |status| !status["reshape"].is_null());
    pool.volume.fill_up("more");
    removing.wait().succeeds().prints("can be pulled");
    pool.assert_files();
}

#[test]
fn a_segment_that_is_lost_keeps_no_other_from_moving() {
    let lab = Lab::new();
    let pool = Pool::new(&lab, "--domain a=1,2 --domain b=3,4 --domain c=5,6", &[32; 6], 80);
    pool.volume.umount();
    lab.sh("name=$(ls disk1/gfr/segments | sed -n 9p); for file in disk?/gfr/segments/$name; do shred -n1 -x $file; done");
    pool.volume.mount();
    lab.run("gfrfs scrub vol").exits(1);
    assert_eq!((pool.number("can_lose"), pool.number("can_lose_domains")), (0, 0));
    for number in [7, 8] {
        lab.disk(&format!("disk{number}"), 32);
        lab.run(&format!("gfrfs add vol disk{number}/gfr")).fails(0, &["a domain of its own"]);
        assert!(pool.stored(number) > 8 * MIB);
    }
}

#[test]
fn slips_of_add_are_named() {
    let lab = Lab::new();
    lab.sh("gfrfs init vol a b c; gfrfs add vol deep/down/d; gfrfs remove vol 1");
    lab.run("gfrfs add vol a").fails(1, &["has let go", "empty it"]);
    lab.run("gfrfs add vol e --domain shelf=5").fails(2, &["not one name"]);
}
