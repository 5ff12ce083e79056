//! What the system tests share. Each begins with `let lab = Lab::new();`.

mod admission;
mod disk;
mod lab;
mod process;
mod tree;
mod volume;

use std::path::Path;
use std::time::{Duration, Instant};

pub use disk::{Disk, Filesystem};
pub use lab::Lab;
pub use process::{Job, Outcome};
pub use tree::{assert_same_tree, assert_tree, manifest, sample_tree};
pub use volume::{Volume, each_node};

pub const MIB: u64 = 1 << 20;

/// Polls until `done`. The limit is generous, because it is there to end a test, not to time it.
#[track_caller]
pub fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    let (began, mut pause) = (Instant::now(), Duration::from_millis(5));
    while !done() {
        assert!(began.elapsed() < Duration::from_secs(120), "gave up waiting until {what}");
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(200));
    }
}

/// `GFRFS_SEED`, or else a new seed. It is printed, so that a failure can be repeated.
pub fn seed() -> u64 {
    let seed = std::env::var("GFRFS_SEED").map_or(fastrand::u64(..), |seed| seed.parse().unwrap());
    eprintln!("GFRFS_SEED={seed}");
    seed
}

/// Bytes that depend only on `seed`.
pub fn noise(seed: u64, len: u64) -> Vec<u8> {
    let mut bytes = vec![0; len as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Bytes that depend only on `seed`, and compress to about a quarter.
pub fn prose(seed: u64, len: u64) -> Vec<u8> {
    const WORDS: [&str; 8] =
        ["disk ", "node ", "a ", "survives ", "the ", "stripe\n", "loss ", "of "];
    let mut random = fastrand::Rng::with_seed(seed);
    let mut bytes = Vec::new();
    while bytes.len() < len as usize {
        bytes.extend_from_slice(WORDS[random.usize(..8)].as_bytes());
    }
    bytes.truncate(len as usize);
    bytes
}

#[track_caller]
pub fn write_noise(path: impl AsRef<Path>, seed: u64, len: u64) {
    std::fs::write(path, noise(seed, len)).unwrap();
}

#[track_caller]
pub fn assert_noise(path: impl AsRef<Path>, seed: u64, len: u64) {
    let path = path.as_ref();
    let found = std::fs::read(path).unwrap_or_else(|error| panic!("{path:?}: {error}"));
    assert!(found == noise(seed, len), "{path:?} has other bytes, {} of {len}", found.len());
}

#[track_caller]
pub fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = std::fs::read(path).unwrap();
    change(&mut bytes);
    std::fs::write(path, bytes).unwrap();
}

/// Text as one word of a shell command.
pub fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}
