//! The examples of `docs/guide/backup.md`, with the real programs.

use super::machine::{self, mounted_pool};
use super::page::{Procedure, headings};
use crate::support::{Lab, MIB, Outcome, assert_same_tree, sample_tree};

const PAGE: &str = "docs/guide/backup.md";
const TESTED: [&str; 7] = [
    "With restic",
    "With borg",
    "With rsync",
    "From restic",
    "From borg",
    "From rsync",
    "Moving in from another pool",
];

/// What the backup program says on its second run, when one of four files has changed.
fn second_run(lab: &Lab, heading: &str, prepare: &str) -> Outcome {
    lab.set_env("HOME", "/srv");
    mounted_pool(lab).sh(&format!(
        "mkdir /backup /mnt/backup; {prepare}; for n in 1 2 3 4; do echo $n >/mnt/pool/$n; done"
    ));
    Procedure::under(PAGE, heading).run_next(lab);
    lab.sh("echo changed >/mnt/pool/4");
    Procedure::under(PAGE, heading).run_next(lab).remove(2)
}

/// Loses the whole pool, and restores the backup into a new one.
fn restore(lab: &Lab, heading: &str) {
    lab.sh("gfrfs umount /mnt/pool; rm -r /srv/vol");
    let volume = mounted_pool(lab);
    Procedure::under(PAGE, heading).run_next(lab);
    volume.crash();
    volume.mount();
}

#[track_caller]
fn assert_second_run_restored(lab: &Lab) {
    assert_eq!(lab.sh("cd /mnt/pool; grep -r . | sort"), "1:1\n2:2\n3:3\n4:changed");
}

#[test]
fn restic_reads_only_what_has_changed_and_restores_it() {
    let lab = machine::lab();
    lab.set_env("RESTIC_PASSWORD", "words");
    second_run(&lab, TESTED[0], "restic -r /backup/restic init")
        .prints("1 changed,     3 unmodified");
    restore(&lab, TESTED[3]);
    assert_second_run_restored(&lab);
}

#[test]
fn borg_reads_only_what_has_changed_and_restores_it() {
    let lab = machine::lab();
    second_run(&lab, TESTED[1], "borg init -e none /backup/borg");
    let commands = Procedure::under(PAGE, TESTED[1]).next_block();
    // It never trusts the newest file.
    let listed = lab.sh(&format!("{} --list 2>&1", commands[..3].join("; ")));
    lab.sh("gfrfs umount /mnt/backup");
    assert_eq!(listed.lines().filter(|line| line.starts_with("U ")).count(), 3, "{listed}");
    restore(&lab, TESTED[4]);
    assert_second_run_restored(&lab);
}

#[test]
fn files_move_in_and_rsync_takes_them_out_and_back() {
    let lab = machine::lab();
    assert_eq!(headings(PAGE), TESTED);
    mounted_pool(&lab).sh("mkdir /mnt/old /backup");
    sample_tree(&lab, "/mnt/old/photos", MIB);
    // diff has no opinion of such files, and says so with its exit status.
    lab.sh("find /mnt/old/photos ! -type f ! -type d ! -type l -delete");
    // rsync takes a time for right if it is within the same second.
    lab.sh("find /mnt/old/photos -exec touch -h -d 2001-01-01 {} +");
    Procedure::under(PAGE, TESTED[6]).run_next(&lab);
    Procedure::under(PAGE, TESTED[2]).run_next(&lab);
    assert_same_tree("/mnt/old/photos", "/backup/pool/photos");
    restore(&lab, TESTED[5]);
    assert_same_tree("/mnt/old/photos", "/mnt/pool/photos");
}
