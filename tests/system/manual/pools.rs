//! The examples of `docs/guide/pools.md`, each on the pool that the page makes.

use serde_json::{Value, json};

use super::machine::{self, assert_healthy_and_lose, pool};
use super::page::{Procedure, headings};
use crate::support::{Lab, Volume};

const PAGE: &str = "docs/guide/pools.md";
const TESTED: [&str; 7] =
    ["Making a pool", "Growing", "Shrinking", "Replacing", "Healing", "Domains", "Reshaping"];

/// The page's pool with 16 MiB for each of its TB, mounted and with files in it, and an empty `/disk7`.
fn in_use(lab: &Lab) -> Volume<'_> {
    for (index, mib) in [64, 64, 128, 128, 192, 256, 192].into_iter().enumerate() {
        lab.disk(&format!("/disk{}", index + 1), mib);
    }
    Procedure::under(PAGE, "Making a pool").run_next(lab);
    pool(lab).filled(16)
}

/// The volume is healthy on just the nodes `online`, and has its files, also without `lost`.
#[track_caller]
fn assert_whole(volume: &Volume, online: &[u64], lost: [u64; 2]) {
    assert_eq!(Volume::nodes_in(&volume.wait_healthy(), "online"), online);
    assert_healthy_and_lose(volume, lost);
    volume.assert_files();
}

#[test]
fn every_block_is_run() {
    assert_eq!(headings(PAGE), TESTED);
}

#[test]
fn growing() {
    let lab = machine::lab();
    let volume = in_use(&lab);
    let before = volume.status()["size_bytes"].as_u64();
    Procedure::under(PAGE, "Growing").run_next(&lab);
    assert!(volume.status()["size_bytes"].as_u64() > before);
    assert_whole(&volume, &[1, 2, 3, 4, 5, 6, 7], [5, 6]);
}

#[test]
fn shrinking() {
    let lab = machine::lab();
    let volume = in_use(&lab);
    let outcomes = Procedure::under(PAGE, "Shrinking").run_next(&lab);
    outcomes[1].prints("nothing is recoded").prints("can be pulled");
    assert_whole(&volume, &[1, 2, 4, 5, 6], [5, 6]);
}

#[test]
fn replacing() {
    let lab = machine::lab();
    let volume = in_use(&lab);
    Procedure::under(PAGE, "Replacing").run_next(&lab);
    assert_whole(&volume, &[1, 2, 3, 4, 5, 6], [5, 6]);
}

#[test]
fn healing() {
    let lab = machine::lab();
    let volume = in_use(&lab);
    let mut procedure = Procedure::under(PAGE, "Healing");
    procedure.run_next(&lab)[1].prints("spare_after=12h");
    let margin = |status: Value| json!([status["state"], status["can_lose"]]);

    lab.sh("umount -l /disk3");
    let away = volume.wait_for("it is away", |status| status["nodes"][2]["state"] == "offline");
    assert_eq!(margin(away), json!(["degraded", 1]));

    lab.sh("gfrfs set /srv/vol spare_after=1s");
    let spared = volume.wait_for("it has healed", |status| {
        status["nodes"][2]["spared"] == true && status["changing"] == false
    });
    assert_eq!(margin(spared), json!(["degraded", 2]));
    procedure.run_next(&lab)[0].prints("gfrfs remove /srv/vol 3");
    assert_whole(&volume, &[1, 2, 4, 5, 6], [5, 6]);
}

#[test]
fn domains() {
    let lab = machine::lab();
    let volume = in_use(&lab);
    Procedure::under(PAGE, "Domains").run_next(&lab);
    assert_eq!(volume.status()["can_lose_domains"], 1);
    assert_whole(&volume, &[1, 2, 3, 4, 5, 6, 7], [1, 6]);
    volume.umount();
    lab.sh("umount /disk7");
    volume.try_mount("ro").succeeds();
    volume.assert_files();
}

#[test]
fn reshaping() {
    let lab = machine::lab();
    let volume = in_use(&lab);
    let mut procedure = Procedure::under(PAGE, "Reshaping");
    assert!(procedure.run_next(&lab)[0].stdout.contains("Nothing is recoded"));
    procedure.run_next(&lab);
    assert_eq!(
        volume.status()["policy"],
        json!({"survive": 2, "point": "msr", "cold_point": null, "layout": null})
    );
    assert_whole(&volume, &[1, 2, 3, 4, 5, 6], [5, 6]);
}
