//! `-o metrics=ADDR`, as Prometheus sees it.

use std::net::{TcpListener, TcpStream};

use super::{get, mount_with_metrics, on_disks, pull};
use crate::support::{Lab, MIB, Volume, wait_until, write_noise};

/// The values of the samples called `name` that have `label`.
fn values(metrics: &str, name: &str, label: &str) -> Vec<u64> {
    let wanted = |line: &&str| line.starts_with(&format!("gfrfs_{name}{{")) && line.contains(label);
    metrics
        .lines()
        .filter(wanted)
        .map(|line| line.rsplit(' ').next().unwrap().parse().unwrap())
        .collect()
}

#[test]
fn metrics_follow_the_volume_and_name_no_file() {
    let lab = Lab::new();
    let volume = on_disks(&lab);
    let url = mount_with_metrics(&volume, "");
    let scrape = || get(&lab, &format!("{url}metrics"));
    write_noise(volume.path("private-name"), 1, MIB);
    lab.sh("sync mnt/private-name");
    let metrics = scrape();
    assert_eq!(values(&metrics, "state", "healthy"), [1]);
    assert_eq!(values(&metrics, "can_lose_nodes", ""), [2]);
    assert_eq!(values(&metrics, "can_lose_domains", ""), [0; 0]);
    assert_eq!(values(&metrics, "used_bytes", ""), [MIB]);
    assert_eq!(values(&metrics, "last_scrub_timestamp_seconds", ""), [0; 0]);

    [1, 3, 5].into_iter().for_each(|number| pull(&lab, number));
    volume.wait_for("it is unreadable", |status| status["state"] == "unreadable");
    lab.run("gfrfs scrub vol").exits(1).prints("private-name");
    wait_until("the damage shows", || values(&scrape(), "last_scrub_damaged_files", "") == [1]);
    let metrics = scrape();
    assert_eq!(values(&metrics, "state", ""), [0, 0, 0, 1]);
    assert_eq!(values(&metrics, "node_state", "offline"), [1, 0, 1, 0, 1, 0]);
    assert_eq!(values(&metrics, "node_failures_total", ""), [1, 0, 1, 0, 1, 0]);
    for path in ["", "metrics", "view.json"] {
        assert!(!get(&lab, &format!("{url}{path}")).contains("private-name"));
    }

    let read = |path| std::fs::read_to_string(Lab::repository(path)).unwrap();
    let (rules, manual) = (read("docs/examples/alerts.yml"), read("docs/reference/events.md"));
    let words = rules.split(|c: char| !c.is_alphanumeric() && c != '_');
    for name in words.filter(|word| word.starts_with("gfrfs_")) {
        assert!(metrics.contains(&format!("# TYPE {name} ")), "a rule needs {name}");
    }
    for name in metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert!(manual.contains(&format!("`{name}`")), "{name} is not in the manual");
    }
}

#[test]
fn metrics_count_the_snapshots_of_all_datasets_and_give_their_ages() {
    let lab = Lab::new();
    let volume = Volume::init(&lab, "", &[]);
    lab.sh("gfrfs dataset create vol home; DONT_FAKE_MONOTONIC=1 faketime -f -2d gfrfs snapshot create vol --dataset home old
        DONT_FAKE_MONOTONIC=1 faketime -f -1d gfrfs snapshot create vol new");
    let metrics = get(&lab, &format!("{}metrics", mount_with_metrics(&volume, "")));
    let days = ["oldest", "newest"]
        .map(|which| values(&metrics, &format!("{which}_snapshot_age_seconds"), "")[0] / 86_400);
    assert_eq!((values(&metrics, "snapshots", ""), days), (vec![2], [2, 1]));
}

#[test]
fn metrics_follow_a_pool_with_domains_as_it_heals() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "-n 4 --domain a=1,2", &[64; 6]).and_mount("").filled(4);
    volume.umount();
    let url = mount_with_metrics(&volume, "");
    let scrape = || get(&lab, &format!("{url}metrics"));
    let metrics = scrape();
    assert_eq!(values(&metrics, "can_lose_domains", ""), [1]);
    assert_eq!(values(&metrics, "node_spared", ""), [0; 6]);
    assert_eq!(values(&metrics, "node_size_bytes", ""), [64 * MIB; 6]);

    lab.sh("gfrfs set vol spare_after=1s");
    pull(&lab, 3);
    wait_until("it is spared", || values(&scrape(), "node_spared", "") == [0, 0, 1, 0, 0, 0]);
    let metrics = scrape();
    assert_eq!(values(&metrics, "node_state", "offline"), [0, 0, 1, 0, 0, 0]);
    assert_eq!(values(&metrics, "can_lose_nodes", ""), [2]);
}

#[test]
fn promtool_accepts_the_metrics_whatever_the_paths_and_the_alerts_fire() {
    let lab = Lab::new();
    let volume = Volume::at(&lab, "v\"o\\l\n}");
    volume.sh(r#"gfrfs init "$VOL"; gfrfs scrub "$VOL""#);
    let url = mount_with_metrics(&volume, "");
    assert!(get(&lab, &format!("{url}metrics")).contains(r#"v\"o\\l\n}/node6""#));
    lab.sh(&format!(
        r#"curl --noproxy '*' -fsS {url}metrics | promtool check metrics
           promtool check rules "$REPO/docs/examples/alerts.yml"
           promtool test rules "$REPO/tests/system/ops/alerts.yml""#
    ));
}

#[test]
fn the_server_is_read_only_and_lives_only_with_the_option() {
    let lab = Lab::new();
    let volume = Volume::init(&lab, "", &[]);
    let url = mount_with_metrics(&volume, "");
    let address = url.trim_start_matches("http://").trim_end_matches('/');
    let _silent = TcpStream::connect(address).unwrap();
    let code = |args: &str| {
        lab.sh(&format!("curl --noproxy '*' -so /dev/null -w '%{{http_code}}' {args}"))
    };
    assert_eq!(code(&format!("-I {url}metrics")), "200");
    assert_eq!(code(&format!("-d text {url}metrics")), "405");
    assert_eq!(code(&format!("{url}volume.json")), "404");

    let listens =
        || lab.sh(&format!("ss -Hltnp | grep -c pid={}, || true", volume.pid().as_raw_pid()));
    assert_eq!(listens(), "1");
    volume.remount();
    assert_eq!(listens(), "0");
}

#[test]
fn a_bad_or_busy_address_is_refused_before_anything_changes() {
    let lab = Lab::new();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let busy = taken.local_addr().unwrap().to_string();
    for (address, code) in
        [("", 2), ("9747", 2), ("127.0.0.1", 2), ("localhost:70000", 2), (&busy, 1)]
    {
        let outcome = lab.run(&format!("gfrfs mount --create -o metrics={address} vol mnt"));
        outcome.fails(code, &["metrics", address, "port"]);
    }
    assert_eq!(lab.sh("ls"), "");
}
