//! Servers and proxies that limit the rate or the size of requests.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use super::cluster::Cluster;
use super::lab;
use super::proxy::{Fate, Proxy};
use super::s3::{S3, nodes};
use crate::support::{MIB, Volume, assert_noise, each_node, write_noise};

/// A proxy that sees every request, since the server closes each connection after one.
pub fn front(url: &str, hook: impl Fn(&str) -> Fate + Send + Sync + 'static) -> Proxy {
    let proxy = Proxy::new("127.0.0.1", url);
    proxy.hook(move |head| {
        *head = head.replacen("\r\n", "\r\nconnection: close\r\n", 1);
        hook(head)
    });
    proxy
}

#[test]
fn a_bucket_may_take_one_write_a_second_to_a_key() {
    let lab = lab();
    let (s3, written) = (S3::new(&lab), Mutex::new(HashMap::new()));
    s3.proxy.hook(move |head| {
        let Some(key) = head.strip_prefix("PUT ").and_then(|rest| rest.split(' ').next()) else {
            return Fate::Pass;
        };
        match written.lock().unwrap().insert(key.to_owned(), Instant::now()) {
            Some(last) if last.elapsed() < Duration::from_secs(1) => Fate::Answer(429, ""),
            _ => Fate::Pass,
        }
    });
    let volume = Volume::init(&lab, "", &nodes(1..=3)).and_mount("");
    write_noise(volume.path("file"), 1, MIB);
    volume.remount();
    assert_noise(volume.path("file"), 1, MIB);
    assert_eq!(each_node(&volume.status(), "failures"), [0; 3]);
}

#[test]
fn a_node_that_is_throttled_for_longer_than_the_deadline_does_not_fail() {
    let lab = lab();
    let (s3, cluster) = (S3::new(&lab), Cluster::new(&lab, 1, ""));
    let until = Arc::new(OnceLock::<Instant>::new());
    let is_throttled = {
        let until = until.clone();
        move || until.get().is_some_and(|&until| Instant::now() < until)
    };
    let bucket_is_throttled = is_throttled.clone();
    s3.proxy.hook(move |_| {
        if bucket_is_throttled() { Fate::Answer(503, "<Code>SlowDown</Code>") } else { Fate::Pass }
    });
    let (refused, hasty) = (Mutex::new(HashMap::new()), Arc::new(AtomicBool::new(false)));
    let seen = hasty.clone();
    let proxy = front(&cluster.urls[0], move |head| {
        let line = head.lines().next().unwrap().to_owned();
        if !line.starts_with("PUT") || !is_throttled() {
            return Fate::Pass;
        }
        let last = refused.lock().unwrap().insert(line, Instant::now());
        let early = last.is_some_and(|last| last.elapsed() < Duration::from_secs(2));
        seen.fetch_or(early, Ordering::SeqCst);
        Fate::RetryAfter(2)
    });
    let places = ["a", "b", "c", "d", &proxy.url, "s3://pool/node"].map(String::from);
    let volume = Volume::init(&lab, "--token-file token", &places).and_mount("");
    until.set(Instant::now() + Duration::from_secs(9)).unwrap();
    write_noise(volume.path("file"), 1, MIB);
    volume.sh("sync mnt/file");
    assert_eq!(each_node(&volume.status(), "failures"), [0; 6], "{}", volume.log());
    assert!(!hasty.load(Ordering::SeqCst));
}

#[test]
fn a_proxy_that_limits_the_size_of_requests_is_named() {
    let lab = lab();
    let cluster = Cluster::new(&lab, 1, "");
    let proxy = front(&cluster.urls[0], |head| {
        let large = head.starts_with("PUT /v1/segments");
        if large { Fate::Answer(413, "<html>") } else { Fate::Pass }
    });
    let places = ["a", "b", &proxy.url].map(String::from);
    let volume = Volume::init(&lab, "-n 3 --token-file token", &places).and_mount("");
    write_noise(volume.path("file"), 1, 8 * MIB);
    volume.sh("sync mnt/file");
    let log = volume.log();
    assert!(log.contains("limits the size of requests") && log.contains("client_max"), "{log}");
}
