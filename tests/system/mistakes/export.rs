//! `export` beside a writer, cut short, and into awkward places.

use crate::support::{
    Job, Lab, MIB, Volume, assert_noise, assert_same_tree, assert_tree, manifest, wait_until,
    write_noise,
};

/// Starts `gfrfs export vol out PATHS`, and stops it once it has chosen its moment.
fn paused_export(lab: &Lab, paths: &str) -> Job {
    let job = lab.spawn(&format!(
        "strace -o trace -e trace=flock -e inject=flock:signal=STOP \
         sh -c 'echo $$ >pid; exec gfrfs export vol out {paths}'"
    ));
    wait_until("the export has stopped", || lab.run("grep -q stopped trace").code == Some(0));
    job
}

fn resume(lab: &Lab) {
    lab.sh("kill -CONT $(cat pid)");
}

/// Runs `script`, and waits until the segments from before it have left the nodes.
fn change_and_clean(lab: &Lab, script: &str) {
    let before = lab.sh("echo vol/node?/segments/*");
    lab.sh(script);
    wait_until("the old segments are gone", || {
        before.split(' ').all(|segment| !lab.path(segment).exists())
    });
}

/// Kills an export as it makes its `nth` system call named `call`.
fn killed_export(lab: &Lab, dest: &str, call: &str, nth: u32) {
    let inject = format!("-e trace={call} -e inject={call}:signal=KILL:when={nth}");
    let outcome = lab.run(&format!("strace -o trace {inject} gfrfs export vol {dest}"));
    assert_eq!(outcome.code, None, "{outcome}");
}

#[test]
fn export_follows_data_that_is_moved_and_never_mixes_moments() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    write_noise(volume.path("a-cut"), 1, 12 * MIB);
    write_noise(volume.path("b-kept"), 2, 2 * MIB);
    write_noise(volume.path("c-deleted"), 3, MIB);
    volume.remount();
    let export = paused_export(&lab, "");
    change_and_clean(&lab, "echo short >mnt/a-cut; rm mnt/c-deleted; date >mnt/new; sync mnt");
    resume(&lab);
    export.wait().fails(1, &["2 paths"]).prints("a-cut: it was changed").prints("snapshot");
    assert_eq!(lab.sh("ls out"), "b-kept");
    assert_noise(lab.path("out/b-kept"), 2, 2 * MIB);
    lab.sh("gfrfs export vol out");
    assert_same_tree(volume.path(""), lab.path("out"));
}

#[test]
fn a_snapshot_is_exported_whatever_the_writer_does() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    write_noise(volume.path("filler"), 1, 12 * MIB);
    write_noise(volume.path("file"), 2, 2 * MIB);
    volume.umount();
    lab.sh("gfrfs mount vol mnt; gfrfs snapshot create vol pin; rm mnt/filler
        gfrfs snapshot create vol then");
    let export = paused_export(&lab, ".snapshots/then");
    change_and_clean(&lab, "echo short >mnt/file; gfrfs snapshot delete vol pin");
    resume(&lab);
    export.wait().succeeds();
    assert_noise(lab.path("out/.snapshots/then/file"), 2, 2 * MIB);
}

#[test]
fn a_killed_export_leaves_only_whole_files_and_the_next_one_finishes() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(8);
    let everything = manifest(volume.path(""));
    volume.umount();
    let calls = [("pwrite64", 9), ("fsync", 2), ("renameat2", 3), ("linkat", 1), ("fchownat", 12)];
    for (call, nth) in calls.into_iter().chain([("syncfs", 1)]) {
        killed_export(&lab, call, call, nth);
        lab.sh(&format!(
            r#"cd {call}; find . -type f ! -name '.gfrfs-export-*' -print0 |
                xargs -0 -I @ cmp @ ../@"#
        ));
        lab.sh(&format!("gfrfs export vol {call}"));
        assert_tree(lab.path(call), &everything);
    }
    lab.sh("gfrfs export vol syncfs");
    assert_eq!(manifest(lab.path("syncfs"))[1..], everything[1..]);
}

#[test]
fn a_second_export_reports_what_has_changed_since_the_first() {
    let lab = Lab::new();
    Volume::mounted(&lab, "");
    lab.sh("echo old | tee mnt/{changed,deleted,same}");
    // The first is on the mount, before anything is copied.
    killed_export(&lab, "out", "syncfs", 2);
    lab.sh("echo new >mnt/changed; touch -r out/changed mnt/changed; rm mnt/deleted");
    let second = lab.run("gfrfs export vol out");
    second.fails(1, &["2 paths"]).prints("changed: an earlier").prints("deleted: an earlier");
    assert_eq!(lab.sh("cat out/*"), "old\nold\nold");
    lab.sh("rm out/{changed,deleted}; gfrfs export vol out");
    assert_same_tree(lab.path("mnt"), lab.path("out"));
}

#[test]
fn an_export_that_ran_out_of_room_or_of_nodes_is_finished_later() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(4);
    let everything = manifest(volume.path(""));
    volume.umount();
    lab.disk("small", 2);
    lab.run("gfrfs export vol small/out").exits(1).prints("large: No space left");
    lab.sh("mount -o remount,size=64m small; gfrfs export vol small/out");
    assert_tree(lab.path("small/out"), &everything);

    volume.take_away(&[1, 2, 3, 4]);
    lab.run("gfrfs export vol out").exits(1).prints("large.partial");
    volume.bring_back(&[1, 2, 3, 4]);
    lab.sh("gfrfs export vol out");
    assert_tree(lab.path("out"), &everything);
}

#[test]
fn export_to_exfat_saves_the_data_and_names_what_it_cannot_keep() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    write_noise(volume.path("large"), 1, 5 * MIB);
    lab.sh("mkdir mnt/dir stick; date >mnt/dir/one; ln mnt/dir/one mnt/two
        truncate -s 64M stick.img; mkfs.exfat stick.img; mount -t exfat-fuse -o loop stick.img stick");
    killed_export(&lab, "stick/out", "pwrite64", 6);
    lab.sh("gfrfs export vol stick/out; diff -r mnt stick/out");

    lab.sh("echo upper >mnt/Name; echo lower >mnt/name; setfattr -n user.a -v b mnt/large");
    for _ in 0..2 {
        let export = lab.run("gfrfs export vol stick/more");
        export.fails(1, &["2 paths"]).prints("large: it is saved without").prints("name: ");
        assert_eq!(lab.sh("cmp {mnt,stick/more}/large; cat stick/more/Name"), "upper");
    }
}
