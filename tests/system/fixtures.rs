//! Volumes that releases have really written, which every later one must open whole.

use crate::support::{Lab, Volume};

/// Runs `check` on a fresh copy of each kept volume.
fn each_fixture(check: impl Fn(&Volume)) {
    let lab = Lab::new();
    let archives = lab.sh(r#"cd "$REPO/tests/fixtures"; ls *.tar.gz"#);
    lab.set_env("GFRFS_KEY_FILE", lab.path("key").to_str().unwrap());
    for archive in archives.lines() {
        eprintln!("{archive}");
        lab.sh(&format!(r#"rm -rf vol away*; tar -xf "$REPO/tests/fixtures/{archive}""#));
        check(&Volume::at(&lab, "vol"));
    }
}

pub fn assert_whole(volume: &Volume, options: &str) {
    volume.try_mount(options).succeeds();
    volume.sh(r#""$REPO/tests/fixtures/describe" mnt | diff manifest -"#);
    volume.umount();
}

#[test]
fn kept_volumes_open_whole_and_take_writes() {
    each_fixture(|volume| {
        assert_whole(volume, "ro");
        assert_whole(volume, "rw");
        assert_eq!(volume.run("gfrfs scrub vol --json").succeeds().json()["blocks_mended"], 0);
        volume.mount();
        volume.sh("cp -a --reflink=never mnt/numbers mnt/copy; cp mnt/numbers mnt/shared");
        volume.sh("gfrfs snapshot create vol third; find mnt/moved -type f -exec chmod 421 {} +");
        let changed = volume.sh("gfrfs snapshot diff vol third | wc -l");
        assert_eq!(changed, volume.sh("find mnt -perm 421 -printf . | wc -c"));
        volume.run("gfrfs snapshot diff vol first second").succeeds().prints("modified  numbers");
        volume.remount();
        volume.sh("cmp mnt/numbers mnt/shared; cmp mnt/numbers mnt/copy; gfrfs umount mnt");
    });
}

#[test]
fn kept_volumes_open_whole_from_k_nodes() {
    each_fixture(|volume| {
        let status = volume.status();
        let layout = &status["layout"];
        let [n, k] = ["n", "k"].map(|field| layout[field].as_u64().unwrap());
        let numbers = Volume::nodes_in(&status, "online");
        for first in (0..n).step_by((n - k) as usize) {
            let absent =
                Vec::from_iter((first..first + n - k).map(|at| numbers[(at % n) as usize]));
            volume.take_away(&absent);
            assert_whole(volume, "ro");
            volume.bring_back(&absent);
        }
    });
}

#[test]
fn a_rebuilt_node_has_the_bytes_that_the_release_wrote() {
    each_fixture(|volume| {
        volume.sh("mv vol/node1 away; gfrfs replace vol 1 vol/node1
            for file in away/segments/*; do cmp $file vol/node1/segments/${file##*/}; done");
    });
}

#[test]
fn a_change_of_nodes_that_the_first_release_began_is_finished() {
    let lab = Lab::new();
    let volume = Volume::at(&lab, "vol");
    // Each puts `vol/new` in the place of node 2, which is then released.
    for (change, helpers) in [("joining", 5), ("replace", 5), ("reshape", 4)] {
        eprintln!("{change}");
        lab.sh(&format!(
            r#"rm -rf vol away*; tar -xf "$REPO/tests/fixtures/changing/0.1.0-{change}.tar.gz""#
        ));
        let locations = || lab.sh("gfrfs status vol --json | jq -r '.nodes[].location' || true");
        assert_eq!(locations().lines().count(), 7, "the change is under way");
        volume.take_away(&[1, 3]);
        assert_whole(&volume, "ro");
        volume.bring_back(&[1, 3]);

        volume.mount();
        let status = volume.wait_for("the change has ended", |it| {
            it["state"] == "healthy" && it["nodes"].as_array().unwrap().len() == 6
        });
        assert_eq!((&status["layout"]["d"], &status["can_lose"]), (&helpers.into(), &2.into()));
        assert!(locations().contains("vol/new") && !locations().contains("vol/node2"));
        volume.umount();
        volume.take_away(&[1, 2, 3]);
        assert_whole(&volume, "ro");
    }
}

#[test]
fn flags_birth_times_and_a_schedule_are_as_the_release_left_them() {
    let lab = Lab::new();
    lab.sh(
        r#"tar -xf "$REPO/tests/fixtures/0.2.0-compressed.tar.gz"; mkdir mnt; gfrfs mount vol mnt"#,
    );
    lab.run("rm mnt/twin").fails(1, &["not permitted"]);
    assert_ne!(lab.sh("stat -c %W mnt/twin"), "0");
    assert_eq!(lab.sh("gfrfs snapshot list vol --json | jq -c 'map(.auto)'"), "[false,true,false]");
}

#[test]
fn datasets_a_replica_and_a_bookmark_are_as_the_release_left_them() {
    let lab = Lab::new();
    lab.sh(
        r#"tar -xf "$REPO/tests/fixtures/0.3.0-compressed.tar.gz"; mkdir mnt; gfrfs mount vol mnt"#,
    );
    lab.sh("cmp mnt/replica/.snapshots/own/file mnt/home/user/.snapshots/own/file; gfrfs get mnt/home/user | grep -q quota=1G");
    lab.run("touch mnt/replica/new").fails(1, &["Read-only"]);
    let sent = lab.sh("gfrfs status vol --json | jq -r '.replicas[0].snapshot'");
    lab.sh(&format!(
        "gfrfs send mnt/home/user {sent} --since own | gfrfs receive vol replica; gfrfs snapshot delete mnt/home/user {sent}
        echo more >> mnt/home/user/file; gfrfs snapshot create mnt/home/user next
        gfrfs send mnt/home/user next --since {sent} | gfrfs receive vol replica; cmp mnt/replica/file mnt/home/user/file"
    ));
}

#[test]
fn a_volume_with_fast_nodes_opens_whole_with_one_of_them_and_at_its_last_flush_with_none() {
    let lab = Lab::new();
    let volume = Volume::at(&lab, "vol");
    lab.sh(
        r#"tar -xf "$REPO/tests/fixtures/fast/0.3.0.tar.gz"; gfrfs attach vol vol/node* ssd2/node"#,
    );
    assert_whole(&volume, "ro");
    lab.sh(r#"rm -r ssd?; gfrfs mount --accept-loss vol mnt; "$REPO/tests/fixtures/describe" mnt | diff manifest.flushed -"#);
}
