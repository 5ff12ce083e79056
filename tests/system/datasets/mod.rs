//! Datasets, through the commands and the kernel.

mod making;
mod quotas;
mod restoring;

use serde_json::Value;

use crate::support::Lab;

/// The entry of `dataset list` for `path`.
#[track_caller]
fn listed(lab: &Lab, path: &str) -> Value {
    let all = lab.run("gfrfs dataset list vol --json").succeeds().json();
    all.as_array().unwrap().iter().find(|it| it["path"] == path).unwrap().clone()
}

/// The usage of `path` is what `du` says.
#[track_caller]
fn assert_usage(lab: &Lab, path: &str) {
    let du = lab.sh(&format!("du -sB1 mnt/{path} | cut -f1"));
    assert_eq!(listed(lab, path)["used_bytes"].to_string(), du, "{path}");
}
