//! Fast and bulk nodes: the bulk nodes rest, and nothing is lost that should not be.

mod changes;
mod losses;
mod quiet;
mod room;

use serde_json::Value;

use crate::support::{Lab, Volume};

const BULK: &str = "disk1/gfr disk2/gfr disk3/gfr disk4/gfr disk5/gfr disk6/gfr";

/// A mounted pool on `disk1` to `disk6`, with the fast nodes 7 and 8 on `ssd1` and `ssd2`. Sizes are in MiB.
fn pool<'a>(lab: &'a Lab, args: &str, bulk: u64, fast: u64) -> Volume<'a> {
    (1..=6).for_each(|number| drop(lab.disk(&format!("disk{number}"), bulk)));
    (1..=2).for_each(|number| drop(lab.disk(&format!("ssd{number}"), fast)));
    lab.sh(&format!("gfrfs init vol {BULK} --fast ssd1/gfr --fast ssd2/gfr {args}"));
    Volume::at(lab, "vol").and_mount("")
}

fn unflushed(status: &Value) -> u64 {
    status["unflushed_bytes"].as_u64().unwrap()
}
