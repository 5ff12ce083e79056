//! Volumes in buckets, alone and beside other kinds of nodes.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use super::cluster::Cluster;
use super::proxy::Fate;
use super::s3::{S3, SECRET, nodes};
use super::{elsewhere, lab, writers};
use crate::main_job::assert_traffic;
use crate::support::{
    MIB, Volume, assert_noise, assert_same_tree, each_node, sample_tree, wait_until, write_noise,
};

/// One moto serves six nodes, slowly, and must not be taken for a hung one.
const PATIENT: &str = "deadline=30";

#[test]
fn a_volume_survives_short_pages_lost_answers_and_a_lost_node() {
    let lab = lab();
    let (s3, seen) = (S3::new(&lab), Mutex::new(HashSet::new()));
    s3.proxy.hook(move |head| {
        let line = head.lines().next().unwrap().to_owned();
        *head = head.replacen("list-type=2", "list-type=2&max-keys=2", 1);
        match seen.lock().unwrap().insert(line.clone()) {
            true if line.starts_with("PUT") => Fate::LoseAnswer,
            true => Fate::Answer(503, "<Error><Code>SlowDown</Code></Error>"),
            false => Fate::Pass,
        }
    });
    let volume = Volume::init(&lab, "", &nodes(1..=6)).and_mount(PATIENT);
    sample_tree(&lab, "files", 3 * MIB);
    lab.sh(
        "cp -a files mnt/; for n in {1..3}; do head -c 1M /dev/urandom >mnt/$n; sync mnt/$n; done",
    );
    assert_eq!(each_node(&volume.status(), "failures"), [0; 6]);
    volume.crash();
    volume.try_mount("").fails(1, &["-o takeover"]);
    volume.try_mount("takeover").succeeds();

    let before = s3.keys("node3/segments");
    assert!(before.len() > 2);
    s3.remove("node3/");
    let report = lab.run("gfrfs repair vol --json").succeeds().json();
    assert_traffic(&report, 3, &serde_json::json!([1, 2, 5, 6]), 1.0);
    assert_eq!(report["bytes_relayed"], report["bytes_written"]);
    assert_eq!(s3.keys("node3/segments"), before);

    volume.umount();
    ["node1/", "node5/"].into_iter().for_each(|prefix| s3.remove(prefix));
    volume.try_mount("ro").succeeds();
    assert_same_tree(lab.path("files"), volume.path("files"));
}

#[test]
fn a_paused_writer_is_fenced_off_and_a_reader_follows_the_next() {
    let lab = lab();
    let _s3 = S3::new(&lab);
    let first = Volume::init(&lab, "", &nodes(1..=3)).and_mount("patience=5");
    let mut second = elsewhere(&lab, "other", &nodes(1..=3));
    second.options = PATIENT.into();
    writers::a_paused_writer_can_damage_nothing(&first, &second, "takeover");
    writers::a_reader_follows_the_writer(&second, &elsewhere(&lab, "third", &nodes(1..=3)));
}

#[test]
fn a_record_that_lands_after_a_takeover_is_not_acknowledged() {
    let lab = lab();
    let s3 = S3::new(&lab);
    let first = Volume::init(&lab, "", &nodes(1..=3)).and_mount("patience=15");
    let second = elsewhere(&lab, "other", &nodes(1..=3));
    let journal = s3.keys("node1/journals").pop().unwrap();
    let journal = journal.split('/').nth(2).unwrap().to_owned();
    let (held, release) = (Arc::new(AtomicUsize::new(0)), Arc::new(OnceLock::new()));
    let shared = (held.clone(), release.clone());
    s3.proxy.hook(move |head| {
        if head.starts_with("PUT") && head.contains(&journal) {
            shared.0.fetch_add(1, Ordering::SeqCst);
            shared.1.wait();
        }
        Fate::Pass
    });
    let late = first.spawn("echo late >mnt/late; sync mnt/late");
    wait_until("the record is on its way", || held.load(Ordering::SeqCst) == 3);
    second.try_mount("takeover").succeeds();
    release.set(()).unwrap();
    late.wait().exits(1);
    assert!(first.log().contains("a later writer has claimed it"), "{}", first.log());
    second.remount();
    assert_eq!(second.sh(r#"ls "$MNT""#), "");
    assert_eq!(s3.keys("node1/gfrfs-fence").len(), 1);
}

#[test]
fn directories_servers_and_buckets_make_one_volume() {
    let lab = lab();
    let (s3, cluster) = (S3::new(&lab), Cluster::new(&lab, 3, "--lease 4"));
    let places = [vec!["d1".into(), "d2".into()], cluster.urls.clone(), nodes(6..=7)].concat();
    let volume =
        Volume::init(&lab, "--token-file token -n 7 -k 4 -d 4", &places).and_mount(PATIENT);
    write_noise(volume.path("file"), 1, 6 * MIB);
    volume.sh("sync mnt/file");
    volume.crash();
    volume.mount();

    // Node 7 would mix a packet for node 5, and as a bucket it has to send all its own instead.
    let report = lab.run("mv disk3/node before; gfrfs repair vol --json").succeeds().json();
    let sent = |node: &str| report["bytes_sent"][node].as_f64().unwrap();
    assert!(sent("7") > 1.9 * sent("1"), "{report}");
    assert!(report["bytes_relayed"].as_u64() > report["bytes_written"].as_u64(), "{report}");
    lab.sh("diff -r before/segments disk3/node/segments");

    s3.request("PUT", &format!("/{}", s3.keys("node6/segments")[0]), "");
    assert!(
        lab.run("gfrfs scrub vol --json").succeeds().json()["blocks_mended"].as_u64() > Some(0)
    );
    volume.umount();
    lab.sh("rm -r d1 d2 disk1/node");
    volume.try_mount("ro").succeeds();
    assert_noise(volume.path("file"), 1, 6 * MIB);
    lab.run(&format!("grep -rlF -D skip {SECRET} vol disk?")).exits(1);
}

#[test]
fn a_bucket_may_be_idle_slow_or_frozen_at_a_clean_exit() {
    let lab = lab();
    let s3 = S3::new(&lab);
    // On one disk, the two directories would fail together.
    lab.disk("d1", 1024);
    lab.disk("d2", 1024);
    let volume = Volume::init(&lab, "", &["d1/n".into(), "d2/n".into(), "s3://pool/a b".into()]);
    let volume = volume.and_mount("deadline=3");
    wait_until("the first journal is gone", || s3.keys("a%20b/journals").len() == 1);
    let requests = s3.record();
    let only_probes = || {
        let requests = requests.lock().unwrap();
        requests.len() >= 2 && requests.iter().rev().take(2).all(|line| line.contains("gfrfs-"))
    };
    wait_until("it has been probed twice", only_probes);
    assert!(requests.lock().unwrap().iter().all(|line| line.starts_with("GET")), "{requests:?}");

    s3.proxy.limit(100_000);
    write_noise(volume.path("file"), 1, MIB);
    volume.sh("sync mnt/file");
    assert_eq!(each_node(&volume.status(), "failures"), [0; 3]);
    s3.proxy.limit(0);

    volume.sh("for n in {1..450}; do echo $n >mnt/count; sync mnt/count; done");
    wait_until("a checkpoint ends the long journal", || s3.keys("a%20b/journals").len() < 300);

    s3.proxy.hook(|_| {
        std::thread::sleep(std::time::Duration::from_secs(60));
        Fate::Answer(503, "")
    });
    write_noise(volume.path("missed"), 2, MIB);
    volume.sh("sync mnt/missed");
    assert!(volume.log().contains("no answer for 3 s"), "{}", volume.log());
    volume.umount();
    s3.record();
    assert_eq!(s3.keys("a%20b/gfrfs-exit"), [""; 0]);
    volume.mount();
    assert_eq!(volume.wait_healthy()["can_lose"], 1);
}

#[test]
fn an_unfit_bucket_is_refused_and_left_alone() {
    let lab = lab();
    let s3 = S3::new(&lab);
    let init = |prefix: &str, args: &str| lab.run(&format!("{prefix} gfrfs init vol {args}"));
    let two = "s3://pool/one s3://pool/two";
    s3.request("PUT", "/photos/2020/cat.jpg", "meow");
    init("", "s3://pool/photos s3://pool/photo").fails(1, &["other objects", "2020/cat.jpg"]);
    init("", "s3://absent/one s3://absent/two").fails(1, &["does not exist"]);
    init("AWS_ENDPOINT_URL=localhost", two).fails(1, &["AWS_ENDPOINT_URL"]);
    init("AWS_REGION='a b'", two).fails(1, &["AWS_REGION"]);

    // This stands for the metadata service too.
    let requests = s3.record();
    let keyless =
        format!("AWS_ACCESS_KEY_ID= AWS_SECRET_ACCESS_KEY= AWS_METADATA_ENDPOINT={}", s3.proxy.url);
    init(&keyless, two).fails(1, &["AWS_ACCESS_KEY_ID", "--instance-credentials"]);
    init("AWS_SECRET_ACCESS_KEY=", two).fails(1, &["AWS_SECRET_ACCESS_KEY is not set"]);
    assert_eq!(*requests.lock().unwrap(), [""; 0]);
    s3.proxy.hook(|head| match head.split(' ').nth(1).unwrap() {
        "/latest/api/token" | "/latest/meta-data/iam/security-credentials/" => Fate::Answer(200, "role"),
        "/latest/meta-data/iam/security-credentials/role" => Fate::Answer(
            200,
            r#"{"AccessKeyId":"lent","SecretAccessKey":"x","Token":"y","Expiration":"2999-01-01T00:00:00Z"}"#,
        ),
        _ if head.contains("Credential=lent/") => Fate::Answer(403, "<Code>AccessDenied</Code> hunter2"),
        _ => Fate::Answer(400, ""),
    });
    let denied = init(&keyless, &format!("--instance-credentials {two}"));
    assert!(!denied.fails(1, &["credentials (403 AccessDenied)"]).stderr.contains("hunter2"));

    s3.proxy.hook(|head| {
        *head = head.replace("if-none-match: *\r\n", "");
        Fate::Pass
    });
    init("", two).fails(1, &["ignores create-only"]);
    assert_eq!(s3.keys(""), ["photos/2020/cat.jpg"]);
}
