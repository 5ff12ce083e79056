//! Other people's suites: pjdfstest for POSIX semantics, and fsx for the bytes of one file.

use crate::support::{Job, Lab, Volume};

/// Runs pjdfstest on a mounted volume. Of the 383 cases that ext4 passes it cannot run one, since
/// the C library knows no limit on links for any FUSE filesystem. A second filesystem adds two.
pub fn pjdfstest(volume: &Volume) {
    let outcome = volume.run(
        r#"mkdir -p elsewhere
        pjdfstest -c "$REPO/tests/suites/pjdfstest.toml" -p "$MNT" -s "$PWD/elsewhere""#,
    );
    let failed: Vec<&str> = outcome.stdout.lines().filter(|l| l.contains("FAILED")).collect();
    assert!(failed.is_empty(), "{failed:#?}\n{outcome}");
    outcome.succeeds().prints(" 0 failed,").prints(" 384 passed,");
}

/// Starts fsx on a mounted volume.
pub fn fsx(volume: &Volume, seed: u64, operations: u64) -> Job {
    volume.spawn(&format!(
        r#"fsx -N {operations} -S {seed} -f "$REPO/tests/suites/fsx.toml" -P . "$MNT/fsx{seed}""#
    ))
}

#[test]
fn pjdfstest_passes_when_healthy() {
    let lab = Lab::new();
    pjdfstest(&Volume::mounted(&lab, ""));
}

#[test]
fn pjdfstest_passes_when_encrypted() {
    let lab = Lab::new();
    pjdfstest(&Volume::encrypted(&lab, "").and_mount(""));
}

#[test]
fn fsx_passes_when_encrypted_and_read_from_the_nodes() {
    let lab = Lab::new();
    let volume = Volume::encrypted(&lab, "").and_mount("");
    let mut job = fsx(&volume, 1, 6000);
    while job.is_running() {
        volume.sh("sync mnt; dd if=mnt/fsx1 iflag=nocache count=0 status=none || true; sleep 0.05");
    }
    job.wait().succeeds().prints("A-OK");
    let before = crate::support::manifest(volume.path(""));
    volume.remount_without(&[1, 4]);
    crate::support::assert_tree(volume.path(""), &before);
}

#[test]
fn pjdfstest_passes_with_two_nodes_offline() {
    let lab = Lab::new();
    let volume = Volume::init(&lab, "", &[]);
    lab.sh("rm -r vol/node{2,5}; touch vol/node{2,5}");
    volume.mount();
    pjdfstest(&volume);
    assert_eq!(Volume::nodes_in(&volume.status(), "offline"), [2, 5]);
}

#[test]
fn fsx_passes_while_nodes_are_deleted_and_rebuilt() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    // However fast fsx is, it goes on until every node has been lost under it.
    let (mut losses, mut seed) = (0, 0);
    while losses < 6 {
        seed += 1;
        let mut job = fsx(&volume, seed, 3000);
        while job.is_running() {
            volume.destroy_node(losses % 6 + 1);
            volume.wait_healthy();
            losses += 1;
        }
        job.wait().succeeds().prints("A-OK");
    }
    let before = crate::support::manifest(volume.path(""));
    volume.remount();
    crate::support::assert_tree(volume.path(""), &before);
}

#[test]
fn fsx_passes_with_shared_data_on_a_volume_that_is_nearly_full() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[48; 6]).and_mount("");
    volume.fill_up("filler");
    // Its writes come to several times this, so the cleaner moves shared data all the time.
    lab.sh("truncate -s -40M mnt/filler");
    let fsx = r#"fsx -N 6000 -S 1 -f "$REPO/tests/suites/fsx-copies.toml" -P . mnt/fsx"#;
    lab.run(fsx).succeeds().prints("A-OK");
    let before = crate::support::manifest(volume.path(""));
    volume.remount();
    crate::support::assert_tree(volume.path(""), &before);
}
