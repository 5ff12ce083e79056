//! Pools of servers and buckets.

use serde_json::json;

use super::cluster::Cluster;
use super::lab;
use super::s3::{self, S3};
use crate::support::{MIB, Volume, assert_noise, write_noise};

#[test]
fn servers_move_data_among_themselves_and_rebuild_a_lost_machine() {
    let lab = lab();
    (1..=7).for_each(|number| drop(lab.disk(&format!("disk{number}"), 64)));
    let mut cluster = Cluster::new(&lab, 7, "");
    let args = "--token-file token -n 4 --domain a=1,2 --domain b=3,4 --domain c=5,6";
    let volume = Volume::init(&lab, args, &cluster.urls[..6]).and_mount("");
    write_noise(volume.path("file"), 1, 40 * MIB);
    volume.remount();

    lab.sh(&format!("gfrfs add vol {} --domain d", cluster.urls[6]));
    let report = lab.run("gfrfs remove vol 6 --json").succeeds().json();
    assert!(
        report["bytes_written"].as_u64() > Some(4 * MIB) && report["bytes_relayed"] == 0,
        "{report}"
    );
    cluster.kill(6);

    lab.sh("gfrfs set vol spare_after=0");
    cluster.kill(1);
    cluster.kill(2);
    let status = volume.wait_for("it has healed", |status| {
        status["nodes"][0]["spared"] == true && status["nodes"][1]["spared"] == true
    });
    assert_eq!((&status["can_lose"], &status["can_lose_domains"]), (&json!(2), &json!(1)));
    volume.umount();
    cluster.kill(3);
    cluster.kill(4);
    volume.try_mount("ro").succeeds();
    assert_noise(volume.path("file"), 1, 40 * MIB);
}

#[test]
fn buckets_come_and_go_and_take_over_from_a_lost_disk() {
    let lab = lab();
    let s3 = S3::new(&lab);
    let buckets = s3::nodes(1..=3);
    let volume =
        Volume::init(&lab, "-n 3", &["vol/node1", "vol/node2", "vol/node3"].map(String::from));
    let volume = volume.and_mount("").filled(4);
    lab.sh(&format!("gfrfs add vol {}; gfrfs remove vol 1", buckets.join(" ")));
    let holder =
        (4..=6).find(|number| !s3.keys(&format!("node{}/segments", number - 3)).is_empty());
    lab.sh(&format!("gfrfs remove vol {}; gfrfs set vol spare_after=0", holder.unwrap()));
    volume.take_away(&[2]);
    let status = volume.wait_for("it has healed", |status| status["nodes"][0]["spared"] == true);
    assert_eq!(status["can_lose"], 1);
    volume.remount_without(&[3]);
    volume.assert_files();
}

#[test]
fn servers_and_a_bucket_repair_an_encrypted_volume_without_its_key() {
    let lab = lab();
    let (_s3, cluster) = (S3::new(&lab), Cluster::new(&lab, 6, ""));
    // The servers have started without it.
    lab.use_key();
    let nodes = [&cluster.urls[..], &s3::nodes(7..=7)].concat();
    let volume = Volume::init(&lab, "--encrypt --token-file token -n 7 -k 5 -d 2", &nodes);
    let volume = volume.and_mount("").filled(4);
    volume.umount();
    let helpers = |number: usize| volume.status()["nodes"][number - 1]["helpers"].clone();
    let lost =
        (1..=6).find(|&number| !helpers(number).as_array().unwrap().contains(&json!(7))).unwrap();
    lab.sh(&format!("rm disk{lost}/node/segments/*"));
    let report = lab.run("gfrfs repair vol --json").succeeds().json();
    assert!(
        report["bytes_written"].as_u64() > Some(MIB) && report["bytes_relayed"] == 0,
        "{report}"
    );
    assert_eq!(lab.run("gfrfs scrub vol --json").succeeds().json()["blocks_mended"], 0);
    volume.mount();
    volume.assert_files();
}
