//! `send`, `receive` and `replicate`.

mod chain;
mod histories;
mod interruptions;
pub mod ssh;
mod target;

use serde_json::Value;

use crate::support::{Lab, Volume, assert_tree, manifest};

const REPLICATE: &str = "gfrfs replicate vol copy --into r";

/// The source `vol` at `mnt`, and the target `copy` at `copy.mnt`, which has another layout.
fn volumes(lab: &Lab) -> (Volume<'_>, Volume<'_>) {
    lab.sh("gfrfs init copy -n 3 -k 2; gfrfs set copy compress=none");
    (Volume::mounted(lab, ""), Volume::at(lab, "copy").and_mount(""))
}

fn replicate(lab: &Lab) -> Value {
    lab.run(&format!("{REPLICATE} --json")).succeeds().json()
}

fn bytes_sent(report: &Value) -> u64 {
    report["bytes_sent"].as_u64().unwrap()
}

fn snapshots(lab: &Lab, dataset: &str) -> Vec<String> {
    let list = lab.run(&format!("gfrfs snapshot list {dataset} --json")).succeeds().json();
    list.as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap().into()).collect()
}

#[track_caller]
fn assert_replica(lab: &Lab) {
    assert_tree(lab.path("copy.mnt/r"), &manifest(lab.path("mnt")));
}
