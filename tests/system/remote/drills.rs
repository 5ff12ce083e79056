//! Attaching copies or a part of a remote volume, and making one after a failed try.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::cluster::Cluster;
use super::proxy::Fate;
use super::s3::{S3, nodes};
use super::{elsewhere, lab};
use crate::support::{Volume, assert_tree, manifest, wait_until};

#[test]
fn a_drill_on_copies_of_servers_needs_no_token_and_reaches_no_server() {
    let lab = lab();
    let cluster = Cluster::new(&lab, 6, "");
    let volume = cluster.volume("").and_mount("").filled(1);
    volume.umount();
    let originals = [5, 6].map(|number| manifest(lab.path(format!("disk{number}"))));
    lab.sh("cp -a vol copied; for n in {1..4}; do cp -a disk$n copied/; cp -a disk$n fresh$n; done
        gfrfs attach copied --token-file token copied/disk?/node; gfrfs attach fresh fresh?/node");
    for dir in ["copied", "fresh"] {
        let drill = Volume::at(&lab, dir).and_mount("");
        drill.sh(r#"date >"$MNT/drill""#);
        drill.remount();
        drill.assert_files();
        assert_eq!(Volume::nodes_in(&drill.status(), "online"), [1, 2, 3, 4]);
        drill.umount();
    }
    assert_tree(lab.path("disk5"), &originals[0]);
    assert_tree(lab.path("disk6"), &originals[1]);
}

#[test]
fn one_side_of_a_volume_in_buckets_asks_nothing_of_the_rest() {
    let lab = lab();
    let s3 = S3::new(&lab);
    Volume::init(&lab, "", &nodes(1..=3));
    lab.sh("cp -a vol side");
    let requests = s3.record();
    let side = elsewhere(&lab, "side", &nodes(1..=2)).and_mount("deadline=30");
    side.sh(r#"date >"$MNT/file""#);
    side.remount();
    assert_eq!(Volume::nodes_in(&side.status(), "online"), [1, 2]);
    let requests = requests.lock().unwrap();
    assert!(!requests.iter().any(|line| line.contains("node3")), "{requests:?}");
}

#[test]
fn an_init_on_servers_and_buckets_that_was_killed_can_be_run_again() {
    let lab = lab();
    let (s3, cluster) = (S3::new(&lab), Cluster::new(&lab, 2, "--lease 2"));
    let places = [cluster.urls.clone(), nodes(3..=4)].concat();
    for step in ["gfrfs-fence", "journals/"] {
        let reached = Arc::new(AtomicBool::new(false));
        let seen = reached.clone();
        s3.proxy.hook(move |head| {
            if !head.starts_with(&format!("PUT /pool/node4/{step}")) {
                return Fate::Pass;
            }
            seen.store(true, Ordering::SeqCst);
            Fate::Answer(503, "")
        });
        let mut init =
            lab.spawn(&format!("gfrfs init vol --token-file token {}", places.join(" ")));
        wait_until("init is held up", || reached.load(Ordering::SeqCst) || !init.is_running());
        let killed = init.kill();
        assert_eq!(killed.code, None, "{killed}");
    }
    s3.record();
    let volume = Volume::init(&lab, "--token-file token", &places).and_mount("deadline=30");
    volume.sh("echo kept >mnt/file");
    volume.remount();
    assert_eq!(volume.sh("gfrfs status vol >&2; cat mnt/file"), "kept");
}
