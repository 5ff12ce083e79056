//! Runs the target that `GFRFS_FUZZ` names, so that all of them take one build.

#![no_main]

use std::sync::LazyLock;

use gfrfs::fuzz::{TARGETS, Target};

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let wanted = std::env::var("GFRFS_FUZZ").unwrap_or_default();
    TARGETS.iter().find(|(name, _)| *name == wanted).expect("GFRFS_FUZZ names a target").1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    TARGET(input);
});
