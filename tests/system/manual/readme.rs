//! The README's examples.

use super::machine::{self, assert_healthy_and_lose, new_disk, pool};
use super::page::{Block, run, sections};
use crate::support::{Lab, Volume, assert_same_tree};

/// To try it, to install, to build and test, and for real use.
fn blocks() -> [Block; 4] {
    let blocks = sections("README.md").into_iter().flat_map(|section| section.blocks);
    blocks.collect::<Vec<_>>().try_into().expect("each block of the README needs a test")
}

/// These cannot run here: one runs this test, and the others make a release build.
#[test]
fn only_the_commands_that_build_are_not_run() {
    let [_, install, scripts, _] = blocks();
    let commands = scripts.iter().chain(&install).map(|line| line.split('#').next().unwrap());
    let commands: Vec<&str> = commands.map(str::trim).collect();
    assert_eq!(commands, ["scripts/demo", "scripts/test", "cargo install --locked --path ."]);
}

#[test]
fn the_first_try() {
    let lab = Lab::new();
    let [commands, ..] = blocks();
    let outcomes: Vec<_> = commands.iter().map(|command| run(&lab, command)).collect();
    assert!(outcomes.iter().any(|outcome| outcome.stdout.contains("from 1, 2, 5 and 6")));
    let volume = Volume::at(&lab, "vol");
    assert_eq!(volume.status()["state"], "healthy");
    volume.take_away(&[1, 2]);
    volume.try_mount("ro").succeeds();
    assert_same_tree("/usr/share/doc", volume.path("doc"));
}

#[test]
fn real_use() {
    let lab = machine::lab();
    for number in 1..=6 {
        new_disk(&lab, number);
    }
    let [.., commands] = blocks();
    let outcomes: Vec<_> = commands.iter().map(|command| run(&lab, command)).collect();
    outcomes[0].prints("20.00 TB");
    outcomes[1].prints("a pool of 6 nodes");
    let volume = pool(&lab).filled(4);
    assert_healthy_and_lose(&volume, [1, 2]);
    volume.assert_files();
}
