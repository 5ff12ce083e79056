//! `gfrfs iostat`, its metrics, and the warning of a slow node.

use serde_json::Value;

use super::{get, mount_with_metrics};
use crate::support::{Lab, MIB, Volume, assert_noise, wait_until, write_noise};

fn iostat(lab: &Lab) -> Value {
    lab.run("gfrfs iostat vol --json").succeeds().json()
}

fn each(stats: &Value, direction: &str, field: &str) -> Vec<u64> {
    let nodes = stats["nodes"].as_array().unwrap().iter();
    nodes.map(|node| node[direction][field].as_u64().unwrap()).collect()
}

#[test]
fn it_counts_what_each_node_stores_and_gives_and_the_metrics_agree() {
    let lab = Lab::new();
    let volume = Volume::init(&lab, "", &[]);
    lab.run("gfrfs iostat vol").fails(1, &["not mounted"]);
    let url = mount_with_metrics(&volume, "");
    write_noise(volume.path("file"), 1, 11 * MIB);
    lab.sh("sync mnt/file");
    let stats = iostat(&lab);
    let written = each(&stats, "write", "bytes");
    assert_eq!(Vec::from_iter(written.iter().map(|bytes| bytes / MIB)), [4; 6]);
    assert_eq!(stats["write"]["bytes"], written.iter().sum::<u64>());

    lab.sh("gfrfs scrub vol");
    let stats = iostat(&lab);
    let read = each(&stats, "read", "bytes");
    assert_eq!(Vec::from_iter(read.iter().map(|bytes| bytes / MIB)), [4; 6]);
    let operations = each(&stats, "read", "operations")[2];
    let metrics = get(&lab, &format!("{url}metrics"));
    for (name, label, value) in [
        ("bytes_total", "", read[2]),
        ("operations_total", "", operations),
        ("latency_seconds_count", "", operations),
        ("latency_seconds_bucket", r#",le="+Inf""#, operations),
    ] {
        let end = format!(r#"node3",direction="read"{label}}} {value}"#);
        let name = format!("gfrfs_node_io_{name}{{");
        assert!(
            metrics.lines().any(|it| it.starts_with(&name) && it.ends_with(&end)),
            "{name}{end}"
        );
    }
    let table = lab.sh("gfrfs iostat mnt");
    let names = table.lines().map(|line| line.split_whitespace().next().unwrap());
    assert_eq!(Vec::from_iter(names), ["node", "all", "1", "2", "3", "4", "5", "6"]);
}

#[test]
fn an_interval_reports_only_itself_and_ends_with_its_reader() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(4);
    volume.remount();
    assert!(iostat(&lab)["read"]["bytes"].as_u64() > Some(0));
    let last = lab.run("gfrfs iostat vol 0.1 --json | head -n 3 | tail -n 1").succeeds().json();
    assert_eq!(last["read"]["bytes"], 0);
    for interval in ["0", "nan", "1e30", "soon"] {
        lab.run(&format!("gfrfs iostat vol {interval}")).fails(2, &["seconds"]);
    }
}

#[test]
fn a_reader_keeps_its_counts_when_the_writer_makes_a_checkpoint() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    write_noise(volume.path("file"), 1, 8 * MIB);
    volume.umount();
    volume.try_mount("ro").succeeds();
    assert_noise(volume.path("file"), 1, 8 * MIB);
    lab.sh("gfrfs snapshot create vol new");
    wait_until("the reader has caught up", || volume.path(".snapshots/new").exists());
    let stats = iostat(&lab);
    assert!(stats["read"]["bytes"].as_u64() >= Some(8 * MIB), "{stats}");
    assert_eq!(stats["write"]["operations"], 0);
}

#[test]
fn status_warns_of_a_node_that_stays_slow() {
    let lab = Lab::new();
    for name in ["disk1", "disk2", "real", "disk4"] {
        lab.disk(name, 32);
    }
    lab.sh("mkdir disk3");
    let _slow = lab.spawn("exec bindfs -f --write-rate=1M real disk3");
    wait_until("bindfs has mounted", || lab.is_mounted("disk3"));
    let nodes = Vec::from_iter((1..=4).map(|number| format!("disk{number}/gfr")));
    let volume = Volume::init(&lab, "", &nodes).and_mount("");
    let writer = lab.spawn("while :; do head -c 300K /dev/urandom >mnt/file; sync mnt/file; done");
    let slow = |status: &Value| {
        let warnings = status["warnings"].as_array().unwrap().iter().filter_map(Value::as_str);
        Vec::from_iter(warnings.filter(|it| it.contains("times slower")).map(String::from))
    };
    let warnings = slow(&volume.wait_for("a node is slow", |status| !slow(status).is_empty()));
    writer.kill();
    assert!(matches!(&warnings[..], [only] if only.starts_with("node 3 (")), "{warnings:?}");
    let advised = warnings[0].split('`').nth(1).unwrap();
    lab.run(&format!("{advised} | grep -m 1 slow || true")).prints("slow 3");
}
