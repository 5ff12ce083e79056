//! What a repair and a scrub put on the wire, counted by a proxy in front of every server.

use super::cluster::{Cluster, MOUNTER};
use super::lab;
use super::proxy::Proxy;
use crate::main_job::assert_traffic;
use crate::support::{Lab, MIB, Volume, assert_noise, each_node, wait_until, write_noise};

const DATA: u64 = 64 * MIB;

struct Metered<'a> {
    cluster: Cluster<'a>,
    proxies: Vec<Proxy>,
    volume: Volume<'a>,
}

impl<'a> Metered<'a> {
    fn new(lab: &'a Lab, count: usize, layout: &str) -> Metered<'a> {
        let cluster = Cluster::apart(lab, count);
        let proxies: Vec<Proxy> = cluster.urls.iter().map(|url| Proxy::new(MOUNTER, url)).collect();
        let urls: Vec<String> = proxies.iter().map(|proxy| proxy.url.clone()).collect();
        let volume =
            Volume::init(lab, &format!("--token-file token {layout}"), &urls).and_mount("");
        write_noise(volume.path("file"), 1, DATA);
        volume.remount();
        Metered { cluster, proxies, volume }
    }

    /// The bytes that moved during `work`: in all, and to or from the mounting machine.
    fn count(&self, work: impl FnOnce()) -> (f64, f64) {
        self.proxies.iter().for_each(|proxy| drop(proxy.take_counts()));
        work();
        let counts: Vec<_> = self.proxies.iter().flat_map(Proxy::take_counts).collect();
        let sum = |only_mount: bool| {
            let chosen = counts.iter().filter(|(ip, _)| !only_mount || ip.to_string() == MOUNTER);
            chosen.map(|(_, bytes)| *bytes as f64).sum()
        };
        (sum(false), sum(true))
    }

    /// Empties a node, and holds its rebuild to `bound` bytes for each byte lost.
    fn lose(&self, number: usize, bound: f64) {
        let (lab, lost) = (self.volume.lab, self.cluster.segment_bytes(number) as f64);
        let (all, mount) = self.count(|| {
            lab.sh(&format!("rm -rf before; mv disk{number}/node before"));
            // Asking for the status would add traffic of its own.
            let same = format!("diff -r before/segments disk{number}/node/segments");
            wait_until("the node is rebuilt", || lab.run(&same).code == Some(0));
        });
        println!(
            "node {number}: {:.4} per byte lost, {:.3}% through the mount",
            all / lost,
            100.0 * mount / all
        );
        assert!((bound..bound * 1.05).contains(&(all / lost)), "{all} moved for {lost} lost");
        assert!(mount < all / 100.0, "{mount} of {all} went through the mount");
        let status = self.volume.wait_healthy();
        let helpers = &status["nodes"][number - 1]["helpers"];
        assert_traffic(&status["last_repair"], number as u64, helpers, bound);
        assert_eq!(status["last_repair"]["bytes_relayed"], 0);
    }
}

#[test]
fn a_rebuild_moves_a_byte_for_each_byte_lost_and_a_scrub_moves_none() {
    let lab = lab();
    let metered = Metered::new(&lab, 6, "");
    metered.lose(2, 1.0);

    let scrub = || lab.run("gfrfs scrub vol --json").succeeds().json();
    let (all, _) = metered.count(|| assert!(scrub()["bytes_checked"].as_u64().unwrap() > 2 * DATA));
    assert!(all < DATA as f64 / 100.0, "the scrub moved {all}");
    lab.sh("cd disk4/node/segments; echo rotten | dd of=$(ls -S | sed -n 1p) seek=9 conv=notrunc");
    assert_eq!(scrub()["blocks_mended"], 1);
    assert_eq!(scrub()["blocks_mended"], 0);
}

#[test]
fn helpers_compute_dashed_packets_themselves() {
    let lab = lab();
    let metered = Metered::new(&lab, 7, "-n 7 -k 4 -d 4");
    (1..=7).for_each(|number| metered.lose(number, 1.0));
}

#[test]
fn minimum_storage_repairs_at_the_bound() {
    Metered::new(&lab(), 6, "-n 6 -k 4 -d 5 --point msr").lose(3, 2.5);
}

#[test]
fn the_mount_relays_for_nodes_that_cannot_reach_each_other() {
    let lab = lab();
    let cluster = Cluster::apart(&lab, 6);
    let volume = cluster.volume("").and_mount("");
    write_noise(volume.path("file"), 1, 8 * MIB);
    volume.remount();
    lab.sh("for n in {1..6}; do ip link set link$n type bridge_slave isolated on; done
            mv disk1/node before");
    let report = lab.run("gfrfs repair vol --json").succeeds().json();
    assert_traffic(&report, 1, &serde_json::json!([3, 4, 5, 6]), 1.0);
    assert_eq!(report["bytes_relayed"], report["bytes_written"]);
    assert!(volume.log().contains("this machine relays"));
    assert_eq!(each_node(&volume.wait_healthy(), "failures"), [1, 0, 0, 0, 0, 0]);
    lab.sh("diff -r before/segments disk1/node/segments");
    assert_noise(volume.path("file"), 1, 8 * MIB);
}
