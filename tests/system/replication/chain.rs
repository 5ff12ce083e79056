//! What arrives, what it costs, and that the next run is incremental whatever has happened.

use super::{REPLICATE, assert_replica, bytes_sent, replicate, snapshots, volumes};
use crate::support::{Lab, MIB, Volume, assert_same_tree, sample_tree, wait_until, write_noise};

#[test]
fn everything_arrives_with_its_snapshots_and_datasets() {
    let lab = Lab::new();
    let (source, target) = volumes(&lab);
    sample_tree(&lab, "mnt/tree", 5 * MIB);
    lab.sh("gfrfs snapshot create vol first; gfrfs dataset create vol home/a quota=1G; gfrfs dataset create vol home/a/b
        echo deep > mnt/home/a/b/f; echo fixed > mnt/fixed; chattr +i mnt/fixed; truncate -s 1T mnt/home/a/sparse
        gfrfs dataset create vol scratch snapshots=off; echo junk > mnt/scratch/junk");
    // A file that is open and has no name stays behind.
    let open = std::fs::File::create(source.path("nameless")).unwrap();
    lab.sh("echo gone > mnt/nameless; rm mnt/nameless");
    lab.run(&format!("{REPLICATE} --dry-run")).succeeds().prints("first");
    assert_eq!(snapshots(&lab, "vol"), ["first"]);
    assert_eq!(replicate(&lab)["snapshots"].as_array().unwrap().len(), 2);
    drop(open);
    target.remount();
    assert_eq!(snapshots(&lab, "copy.mnt/r"), snapshots(&lab, "vol"));
    assert_same_tree(source.path(".snapshots/first"), target.path("r/.snapshots/first"));
    assert_same_tree(source.path("tree"), target.path("r/tree"));
    lab.sh("cd copy.mnt/r; lsattr fixed | grep -q -- -i-; test $(stat -c %s:%b home/a/sparse) = $((1 << 40)):0
        grep -q deep home/a/b/f; test -z \"$(ls scratch)\"; gfrfs get home/a | grep -q quota=1G");
    lab.run("touch copy.mnt/r/home/a/b/new").fails(1, &["Read-only"]);

    lab.sh("rm mnt/home/a/sparse; gfrfs dataset delete vol home/a/b --recursive; gfrfs dataset delete vol scratch --recursive
        gfrfs dataset create vol tree/sizes; echo more > mnt/home/a/g");
    assert!(bytes_sent(&replicate(&lab)) < 20_000);
    assert_replica(&lab);
    let paths = lab.sh("gfrfs dataset list copy --json | jq -r '.[].path' | xargs");
    assert_eq!(paths, ". r r/home/a r/tree/sizes");
    let name = snapshots(&lab, "copy.mnt/r").remove(1);
    lab.sh(&format!("mkdir one; gfrfs mount -o ro,dataset=r,snapshot={name} copy one; grep -q deep one/home/a/b/f"));
}

#[test]
fn only_changed_data_is_sent() {
    let lab = Lab::new();
    let (source, _target) = volumes(&lab);
    lab.sh("mkdir mnt/a");
    write_noise(source.path("a/big"), 1, 20 * MIB);
    lab.sh("cp mnt/a/big mnt/twin; seq 1000000 > mnt/text");
    assert!((20 * MIB..22 * MIB).contains(&bytes_sent(&replicate(&lab))));
    lab.sh(
        "mv mnt/a mnt/b; cp mnt/b/big mnt/third; rm mnt/twin; fallocate -p -o 1M -l 1M mnt/third",
    );
    assert!(bytes_sent(&replicate(&lab)) < 2000);
    lab.sh("head -c 1M /dev/urandom | dd of=mnt/b/big bs=4k seek=100 conv=notrunc status=none; truncate -s 15M mnt/b/big");
    assert!((MIB..MIB + 2000).contains(&bytes_sent(&replicate(&lab))));
    assert_replica(&lab);
    assert_eq!(snapshots(&lab, "vol").len(), 1);
}

#[test]
fn the_chain_outlasts_deleted_snapshots_a_new_key_and_a_restore_and_pins_no_data() {
    let lab = Lab::new();
    lab.sh("gfrfs init copy");
    let (source, target) =
        (Volume::encrypted(&lab, "").and_mount(""), Volume::at(&lab, "copy").and_mount(""));
    write_noise(source.path("kept"), 1, 5 * MIB);
    write_noise(source.path("gone"), 2, 30 * MIB);
    replicate(&lab);
    target.umount();
    lab.sh("mv copy away; rm mnt/gone");
    lab.run(REPLICATE).fails(1, &["the target says"]);
    assert_eq!(snapshots(&lab, "vol"), [""; 0]);
    source.remount();
    wait_until("the data is freed", || lab.size_of("vol/node*/segments") < 20 * MIB);
    lab.sh("mv away copy; echo other > key2; gfrfs key add vol --new-key-file key2; gfrfs snapshot create vol s; echo a > mnt/a");
    target.mount();
    assert!(bytes_sent(&replicate(&lab)) < 2000);
    lab.sh("gfrfs snapshot restore vol s");
    assert!(bytes_sent(&replicate(&lab)) < 2000);
    assert_replica(&lab);
    // The name is the sender's to use again, and the snapshot is the target's to keep.
    lab.sh("gfrfs snapshot delete vol $(ls mnt/.snapshots); echo b > mnt/b; gfrfs snapshot create vol s");
    replicate(&lab);
    lab.sh("cd copy.mnt/r/.snapshots; test ! -e s/b; test -e s-2/b");
    assert_replica(&lab);
}

#[test]
fn diverged_volumes_lose_nothing_and_the_way_back_is_incremental() {
    let lab = Lab::new();
    let (source, _target) = volumes(&lab);
    write_noise(source.path("big"), 1, 5 * MIB);
    lab.sh("gfrfs dataset create vol d; echo 1 > mnt/d/f");
    let shared = replicate(&lab)["snapshots"][0].as_str().unwrap().to_owned();
    lab.sh("gfrfs set copy.mnt/r readonly=off; echo there > copy.mnt/r/there; echo 2 > copy.mnt/r/d/f; echo here > mnt/here");
    let back = "gfrfs replicate copy vol --dataset r --into . --json";
    for command in [REPLICATE, back] {
        lab.run(command).fails(1, &["diverged", &shared, "Nothing was changed"]);
    }
    lab.sh(&format!(
        "test -e mnt/here; test -e copy.mnt/r/there; gfrfs snapshot restore vol {shared}"
    ));
    assert!(bytes_sent(&lab.run(back).succeeds().json()) < 2000);
    assert_replica(&lab);
    lab.sh("echo again > mnt/again");
    assert!(bytes_sent(&replicate(&lab)) < 4000);
    assert_replica(&lab);
}

#[test]
fn status_metrics_and_the_hook_tell_of_a_replica_that_fails_or_grows_stale() {
    let lab = Lab::new();
    lab.isolate_network();
    lab.sh("gfrfs init copy; printf '#!/bin/sh\\necho $GFRFS_EVENT $GFRFS_PROBLEMS >> %s/events\\n' $PWD > hook; chmod +x hook; : > events");
    let source = Volume::init(&lab, "", &[])
        .and_mount(&format!("metrics=127.0.0.1:9747,on_change={}", lab.path("hook").display()));
    lab.sh(&format!("{REPLICATE} --stale-after 2"));
    let replica = source.status()["replicas"][0].clone();
    assert_eq!(
        (&replica["dataset"], &replica["snapshot"]),
        (&".".into(), &snapshots(&lab, "vol")[0].clone().into())
    );
    wait_until("it is stale", || lab.sh("cat events").contains("is stale"));
    let metrics = lab.sh("curl -s 127.0.0.1:9747/metrics | grep ^gfrfs_replica");
    assert!(
        metrics.contains("gfrfs_replica_age_seconds{") && metrics.contains("into=\"r\"} 1"),
        "{metrics}"
    );
    lab.run(&format!("mv copy away; {REPLICATE}")).exits(1);
    wait_until("it has failed", || {
        lab.sh("grep ^replica events").contains("could not be brought up to date")
    });
    let warning = source.status()["alarms"][0].as_str().unwrap().to_owned();
    lab.sh(warning.rsplit('`').nth(1).unwrap());
    assert_eq!(source.status()["replicas"], serde_json::json!([]));
}

#[test]
fn a_source_that_loses_its_fast_nodes_goes_on_from_its_last_flush() {
    let lab = Lab::new();
    lab.disk("ssd1", 64);
    lab.disk("ssd2", 64);
    lab.sh("gfrfs init copy");
    let source = Volume::mounted(&lab, "--fast ssd1/gfr --fast ssd2/gfr");
    write_noise(source.path("big"), 1, 5 * MIB);
    replicate(&lab);
    lab.sh("gfrfs flush vol; echo lost > mnt/f");
    replicate(&lab);
    source.umount();
    lab.sh("rm -r ssd?/gfr; gfrfs mount --accept-loss vol mnt; echo anew > mnt/f");
    assert!(bytes_sent(&replicate(&lab)) < 2000);
    let _target = Volume::at(&lab, "copy").and_mount("");
    assert_replica(&lab);
    assert_eq!(lab.sh("cat copy.mnt/r/.snapshots/before-rollback-*/f"), "lost");
}

#[test]
fn a_second_source_cannot_take_the_replica_back() {
    let lab = Lab::new();
    let _volumes = volumes(&lab);
    let shared = replicate(&lab)["snapshots"][0].as_str().unwrap().to_owned();
    lab.sh("gfrfs init drill; gfrfs replicate copy drill --dataset r --into .; gfrfs set drill readonly=off; echo later > mnt/f");
    replicate(&lab);
    let second = "gfrfs replicate drill copy --into r";
    for flag in ["--dry-run", ""] {
        lab.run(&format!("{second} {flag}"))
            .fails(1, &["diverged", &shared, "Nothing was changed"]);
    }
    assert_replica(&lab);
    // As the advice says. The first source is then the one that is refused.
    lab.sh(&format!(
        "gfrfs set copy.mnt/r readonly=off; gfrfs snapshot restore copy.mnt/r {shared}; gfrfs set copy.mnt/r readonly=on; {second}"
    ));
    lab.run(REPLICATE).fails(1, &["diverged"]);
    assert_eq!(lab.sh("ls copy.mnt/r; cat copy.mnt/r/.snapshots/before-restore-*/f"), "later");
}

#[test]
fn the_way_back_outlasts_a_night_away_and_a_second_replica_keeps_its_own_datasets() {
    let lab = Lab::new();
    let (source, _target) = volumes(&lab);
    write_noise(source.path("big"), 1, 3 * MIB);
    lab.sh("gfrfs dataset create vol c; echo old > mnt/c/f; gfrfs snapshot create mnt/c own; gfrfs replicate vol copy --into first");
    replicate(&lab);
    lab.sh("gfrfs set copy.mnt/r/c quota=5M");
    replicate(&lab);
    lab.run(&format!("mv copy/volume.json away; {REPLICATE}")).exits(1);
    lab.sh("mv away copy/volume.json; gfrfs get copy.mnt/r/c | grep -q quota=5M; gfrfs set copy.mnt/r readonly=off; echo new > copy.mnt/r/c/f");
    let back = lab.run("gfrfs replicate copy vol --dataset r --into . --json").succeeds().json();
    assert!(bytes_sent(&back) < 2000);
    assert_eq!(lab.sh("cat mnt/c/f mnt/c/.snapshots/own/f; ls mnt"), "new\nold\nbig\nc");
}

#[test]
fn a_dataset_with_snapshots_of_its_own_is_never_removed_from_a_replica() {
    let lab = Lab::new();
    let _volumes = volumes(&lab);
    lab.sh("gfrfs dataset create vol c; gfrfs dataset create vol e; echo old > mnt/c/f");
    replicate(&lab);
    lab.run("gfrfs replicate vol copy --dataset c --into r/e").fails(1, &["read-only"]);
    lab.sh("gfrfs snapshot create copy.mnt/r/c mine; gfrfs dataset delete vol c --recursive");
    lab.run(REPLICATE).fails(1, &["\"r/c\" would be removed", "Delete those snapshots"]);
    lab.sh("grep -q old copy.mnt/r/c/.snapshots/mine/f; gfrfs snapshot delete copy.mnt/r/c mine");
    replicate(&lab);
    replicate(&lab);
    assert_replica(&lab);
}
