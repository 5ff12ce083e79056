//! Snapshots of datasets: restoring them under a mount, deleting several, and mounting one.

use super::listed;
use crate::support::{Lab, MIB, Volume, wait_until, write_noise};

#[test]
fn the_kernel_forgets_what_a_restore_replaces_and_other_datasets_go_on() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    lab.sh("gfrfs dataset create vol a; gfrfs dataset create vol b; cd mnt/a; mkdir dir
        echo old | tee changed removed dir/deep >/dev/null; gfrfs snapshot create . old
        echo new | tee changed added dir/deep >/dev/null; rm removed; gfrfs snapshot create . later; echo last >added");
    let outcome = lab.run(
        "cd mnt/a; exec 3<changed 4>>dir/deep 5>../b/log; cat changed dir/deep >/dev/null; test ! -e removed
         gfrfs snapshot restore . old
         if cat <&3 || echo late >&4; then exit 9; fi
         echo fine >&5; test ! -e added; cat changed removed dir/deep ../b/log .snapshots/{later,before-*}/added",
    );
    outcome.fails(0, &["Stale file handle"]).prints("in the snapshot before-restore-");
    outcome.prints("\nold\nold\nold\nfine\nnew\nlast\n");
    volume.crash();
    volume.mount();
    assert_eq!(lab.sh("cd mnt/a; grep -r . | sort"), "changed:old\ndir/deep:old\nremoved:old");
}

#[test]
fn a_restore_of_the_root_leaves_alone_the_datasets_that_its_snapshot_lacks() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    lab.sh("for set in taken deleted; do gfrfs dataset create vol $set; done; gfrfs dataset create vol scratch snapshots=off
        mkdir mnt/converted; echo old | tee mnt/{.,taken,deleted,scratch,converted}/file; gfrfs snapshot create vol old
        gfrfs dataset create vol converted; gfrfs dataset create vol new/later; gfrfs dataset delete vol deleted -r
        echo new | tee mnt/{.,taken,scratch,converted,new/later}/file");
    assert_eq!(lab.sh("ls mnt/.snapshots/old/scratch"), "");
    lab.run("gfrfs snapshot diff vol old")
        .succeeds()
        .prints("removed   deleted/file")
        .prints("modified  taken/file");
    let restore = "exec 3>>mnt/new/later/file; gfrfs snapshot restore vol old; echo more >&3";
    lab.run(restore).fails(0, &["converted.restored"]);
    for _ in 0..2 {
        assert_eq!(
            lab.sh("cd mnt; grep -r . | LC_ALL=C sort | xargs"),
            "converted.restored/file:old converted/file:new deleted/file:old file:old \
             new/later/file:more new/later/file:new scratch/file:new taken/file:old"
        );
        volume.remount();
    }
    assert_eq!(listed(&lab, "deleted")["used_bytes"], 512);
    lab.sh("echo newer >mnt/taken/file; gfrfs snapshot restore mnt/taken old; grep -qx old mnt/taken/file");
}

#[test]
fn a_dry_run_says_what_several_snapshots_hold_together() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    lab.sh("gfrfs dataset create vol a");
    write_noise(volume.path("a/file"), 1, MIB);
    lab.sh("gfrfs snapshot create mnt/a one; gfrfs snapshot create mnt/a two; rm mnt/a/file");
    lab.run("gfrfs snapshot delete mnt/a one --dry-run").succeeds().prints("would free 0 B");
    let both = lab.run("gfrfs snapshot delete mnt/a one two --dry-run --json").succeeds().json();
    assert_eq!(both["freed_bytes"], MIB);
    lab.run("gfrfs snapshot delete mnt/a one three").fails(1, &["three"]);
    assert_eq!(listed(&lab, "a")["snapshots"], 2);
    assert_eq!(lab.sh("gfrfs snapshot delete mnt/a one two; ls mnt/a/.snapshots"), "");
}

#[test]
fn a_mounted_snapshot_has_the_live_numbers_and_ends_with_it() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    lab.sh("gfrfs dataset create vol a/b; gfrfs dataset create vol a; mkdir shown; echo old | tee mnt/{.,a,a/b}/file
        gfrfs snapshot create vol all; echo new >mnt/a/file");
    let numbers = |dir: &str| lab.sh(&format!("cd {dir}; find . -mindepth 1 -printf '%p %i\n'"));
    lab.sh("gfrfs mount -o ro,snapshot=all vol shown");
    assert_eq!(numbers("shown"), numbers("mnt"));
    lab.sh("gfrfs umount shown; gfrfs mount -o ro,snapshot=all,dataset=a vol shown");
    // The reader opens the writer's new journal.
    volume.remount();
    lab.sh("sleep 2");
    assert_eq!(numbers("shown"), numbers("mnt/a"));
    assert_eq!(lab.sh("cat shown/file"), "old");
    lab.sh("gfrfs snapshot delete vol all; gfrfs snapshot create vol all");
    wait_until("it is gone", || lab.run("cat shown/file").stderr.contains("Stale file handle"));
}

#[test]
fn a_restore_keeps_what_is_mounted_in_the_datasets_below() {
    let lab = Lab::new();
    Volume::mounted(&lab, "");
    lab.sh("gfrfs dataset create vol var/old snapshots=off; echo old >mnt/var/file; gfrfs snapshot create vol old
        gfrfs dataset create vol later/dir/new; mkdir mnt/{var/old,later/dir/new}/place");
    ["mnt/var/old/place", "mnt/later/dir/new/place"]
        .into_iter()
        .for_each(|at| drop(lab.disk(at, 1)));
    for _ in 0..2 {
        let found = lab.sh("cd mnt/var/old; echo new | tee ../{file,added} >/dev/null; gfrfs snapshot restore ../.. old >&2
            cat ../file; test ! -e ../added; mountpoint -q place; mountpoint -q ../../later/dir/new/place");
        assert_eq!(found, "old");
    }
    lab.sh("umount mnt/{var/old,later/dir/new}/place");
}

#[test]
fn no_other_mount_is_taken_for_the_whole_volume() {
    let lab = Lab::new();
    Volume::mounted(&lab, "");
    lab.sh("gfrfs dataset create vol a; mkdir mnt/{a/plain,b} top plain stale shown; echo {} >mnt/a/volume.json
        mount --bind mnt/a top; mount --bind mnt/a/plain plain; mount --bind mnt/b stale; gfrfs dataset create vol b
        gfrfs snapshot create plain old; gfrfs mount -o ro,snapshot=old,dataset=a vol shown; touch mnt/{.,a}/new");
    for (place, words) in
        [("plain", "bind mount"), ("stale", "not a dataset"), ("shown", "mounted snapshot")]
    {
        lab.run(&format!("gfrfs snapshot restore {place} old")).fails(1, &[words]);
    }
    let left = "gfrfs snapshot restore top old >&2; gfrfs snapshot create mnt/a own; umount top plain stale; find mnt -name new";
    assert_eq!(lab.sh(left), "mnt/new");
}
