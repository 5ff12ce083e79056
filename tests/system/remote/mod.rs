//! Volumes on node servers and buckets. Each test has a network of its own, with no way out.

mod access;
mod buckets;
mod cluster;
mod credentials;
mod drills;
mod faults;
mod listings;
mod one_bucket;
mod pools;
mod proxy;
mod s3;
mod suites;
mod throttling;
mod traffic;
mod upgrades;
mod writers;

use crate::support::{Lab, Volume};

/// A lab whose thread, and all that it starts, sees only its own loopback.
fn lab() -> Lab {
    let lab = Lab::new();
    lab.isolate_network();
    lab.sh("umask 077; head -c 32 /dev/urandom | base64 >token");
    lab
}

/// The volume on `nodes`, as another machine would have it.
fn elsewhere<'a>(lab: &'a Lab, dir: &str, nodes: &[String]) -> Volume<'a> {
    lab.sh(&format!("gfrfs attach {dir} --token-file token {}", nodes.join(" ")));
    Volume::at(lab, dir)
}
