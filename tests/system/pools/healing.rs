//! Rebuilding a lost node's data into free space on the others.

use serde_json::json;

use super::{Pool, node, sum};
use crate::support::{Lab, MIB, write_noise};

#[test]
fn twelve_nodes_share_the_work_and_one_that_returns_is_used_again() {
    let lab = Lab::new();
    let pool = Pool::new(&lab, "--point mbr", &[48; 12], 50);
    let lost = pool.stored(5);
    lab.sh("gfrfs set vol spare_after=1s");
    pool.unplug(&[5]);
    let status = pool.volume.wait_for("it has healed", |status| {
        node(status, 5)["spared"] == true && !status["last_repair"].is_null()
    });
    assert_eq!((&status["state"], &status["can_lose"]), (&json!("degraded"), &json!(2)));
    assert!(status["problems"][0].as_str().unwrap().contains("node 5 is offline"));
    assert!(status["next"].as_str().unwrap().starts_with("gfrfs remove"));
    let report = &status["last_repair"];
    let written = report["bytes_written"].as_u64().unwrap();
    assert!(
        sum(&report["bytes_sent"]) == written && written.abs_diff(lost) < lost / 20,
        "{lost}: {report}"
    );
    let received = report["bytes_received"].as_object().unwrap().values();
    assert!(
        received.map(|bytes| bytes.as_u64()).max().unwrap() <= Some(lost * 45 / 100),
        "{report}"
    );
    lab.run("gfrfs repair vol").fails(0, &["node 5"]);
    pool.assert_survives(&[4, 6]);

    pool.plug_in(&[5]);
    pool.volume.wait_for("its old files are gone", |status| {
        status["state"] == "healthy"
            && status["changing"] == false
            && lab.size_of("disk5/gfr/segments")
                <= node(status, 5)["stored_bytes"].as_u64().unwrap()
    });
    write_noise(pool.volume.path("more"), 1, 40 * MIB);
    pool.volume.remount();
    assert!(pool.stored(5) > 2 * MIB);
    lab.sh("gfrfs scrub vol");
    pool.assert_survives(&[1, 2]);
}

#[test]
fn a_full_pool_says_that_it_needs_a_disk_and_heals_once_it_has_one() {
    let lab = Lab::new();
    let pool = Pool::new(&lab, "-n 4", &[32; 5], 97);
    lab.sh("gfrfs set vol spare_after=0");
    pool.unplug(&[2]);
    let status =
        pool.volume.wait_for("it asks", |status| status.to_string().contains("needs a disk"));
    assert_eq!(status["can_lose"], 1);
    lab.disk("disk6", 64);
    lab.sh("gfrfs add vol disk6/gfr");
    assert_eq!(pool.number("can_lose"), 2);
    pool.assert_survives(&[1, 3]);
}

#[test]
fn before_its_time_a_node_is_only_left_out_of_new_data() {
    let lab = Lab::new();
    let pool = Pool::new(&lab, "", &[48; 10], 20);
    assert_eq!(lab.run("gfrfs get vol --json").succeeds().json()["spare_after"], "1h");
    pool.unplug(&[3]);
    pool.volume.remount();
    let before = pool.volume.status();
    write_noise(pool.volume.path("more"), 1, 40 * MIB);
    pool.volume.remount();
    let after = pool.volume.status();
    let missing =
        [&before, &after].map(|status| node(status, 3)["missing_bytes"].as_u64().unwrap());
    assert!(missing[1] < missing[0] + MIB / 8, "{missing:?}");
    assert_eq!((&after["can_lose"], &after["moves"]), (&json!(1), &json!([])));
}

#[test]
fn a_setting_is_kept_on_the_nodes() {
    let lab = Lab::new();
    lab.sh(
        "gfrfs init vol a b c; gfrfs set vol spare_after=never; rm -r vol; gfrfs attach vol a b c",
    );
    assert!(lab.sh("gfrfs get vol").lines().any(|line| line == "spare_after=never"));
    lab.run("gfrfs set vol spare_after=soon").fails(2, &["takes a time"]);
    lab.run("gfrfs set vol spare_after=2d colour=red").fails(2, &["no setting", "colour"]);
    assert_eq!(lab.run("gfrfs get vol --json").json()["spare_after"], "never");
}

#[test]
fn status_warns_when_nodes_that_are_healed_away_put_the_majority_at_risk() {
    let lab = Lab::new();
    let pool = Pool::new(&lab, "-n 3 -k 1", &[16; 7], 10);
    lab.sh("gfrfs set vol spare_after=0");
    pool.unplug(&[1, 2]);
    let status = pool.volume.wait_for("it has healed", |status| {
        node(status, 2)["spared"] == true && status["can_lose"] == 2
    });
    assert!(status["warnings"].to_string().contains("with 2 more lost"), "{status}");
    lab.sh("gfrfs remove vol 1 2");
    assert!(!pool.volume.status()["warnings"].to_string().contains("more lost"));
}
