//! How a bucket's listings end, and how few of them an idle volume pays for.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::lab;
use super::proxy::Fate;
use super::s3::{S3, nodes};
use crate::support::{Volume, wait_until};

/// Answers every listing of segments with a page that has no keys, and whose `end` depends on how many came before.
fn answer_listings(s3: &S3, end: fn(usize) -> String) {
    let count = AtomicUsize::new(0);
    s3.proxy.hook(move |head| {
        if !head.contains("segments%2F ") {
            return Fate::Pass;
        }
        let end = end(count.fetch_add(1, Ordering::SeqCst));
        Fate::Answer(200, format!("<ListBucketResult>{end}</ListBucketResult>").leak())
    });
}

#[test]
fn every_listing_ends() {
    let lab = lab();
    let s3 = S3::new(&lab);
    answer_listings(&s3, |_| "<NextContinuationToken/>".into());
    let volume = Volume::init(&lab, "", &nodes(1..=2));
    answer_listings(&s3, |_| {
        "<IsTruncated>false</IsTruncated><NextContinuationToken>a</NextContinuationToken>".into()
    });
    assert_eq!(volume.status()["state"], "healthy");

    let endless: [fn(usize) -> String; 3] = [
        |_| "<IsTruncated>true</IsTruncated>".into(),
        |_| "<NextContinuationToken>same</NextContinuationToken>".into(),
        |count| format!("<NextContinuationToken>{count}</NextContinuationToken>"),
    ];
    for end in endless {
        answer_listings(&s3, end);
        volume.wait_for("it is found out", |it| it.to_string().contains("listing does not end"));
    }
}

#[test]
fn what_is_not_a_listing_is_not_taken_for_an_empty_one() {
    let lab = lab();
    let s3 = S3::new(&lab);
    let volume = Volume::init(&lab, "", &nodes(1..=2));
    for body in ["<html>Maintenance</html>", "<Error><Code>InternalError</Code></Error>"] {
        s3.proxy.hook(move |_| Fate::Answer(200, body));
        let status = volume.status().to_string();
        assert!(status.contains("not a listing") && !status.contains("empty"), "{status}");
    }
}

#[test]
fn idle_buckets_cost_little_and_are_still_watched() {
    const IDLE: Duration = Duration::from_secs(20);
    let lab = lab();
    let s3 = S3::new(&lab);
    let volume = Volume::init(&lab, "", &nodes(1..=6)).and_mount("deadline=30");
    wait_until("the first journals are gone", || {
        (1..=6).all(|node| s3.keys(&format!("node{node}/journals")).len() == 1)
    });
    lab.sh("mkdir ro; AWS_ACCESS_KEY_ID=reader gfrfs mount -o ro,deadline=30 vol ro");
    let requests = Arc::new(Mutex::new(Vec::new()));
    let theirs = requests.clone();
    s3.proxy.hook(move |head| {
        let is_cheap = head.starts_with("GET") && !head.contains("list-type");
        let dollars = if is_cheap { 0.0004 } else { 0.005 } / 1000.0;
        theirs.lock().unwrap().push((Instant::now(), head.contains("=reader/"), dollars));
        Fate::Pass
    });
    let began = Instant::now();
    wait_until("neither costs $3 a month", || {
        let requests = requests.lock().unwrap();
        let monthly = |of_reader| {
            let lately = requests.iter().filter(|it| it.0.elapsed() < IDLE && it.1 == of_reader);
            lately.map(|it| it.2).sum::<f64>() * 30.0 * 86_400.0 / IDLE.as_secs_f64()
        };
        began.elapsed() > IDLE && monthly(false) < 3.0 && monthly(true) < 3.0
    });

    s3.remove("node2/gfrfs-fence");
    wait_until("the writer misses its fence", || volume.log().contains("its fence is missing"));
    volume.sh("echo news >mnt/file; sync mnt/file");
    wait_until("the reader has it", || lab.run("cat ro/file").stdout == "news\n");
}
