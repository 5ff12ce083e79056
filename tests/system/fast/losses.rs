//! Losing one fast node, or all.

use serde_json::json;

use super::{pool, unflushed};
use crate::support::{Lab, MIB, Volume, assert_noise, write_noise};

#[test]
fn one_fast_node_and_two_bulk_nodes_may_go_at_once() {
    let lab = Lab::new();
    let volume = pool(&lab, "", 64, 64);
    write_noise(volume.path("old"), 1, 3 * MIB);
    lab.sh("gfrfs flush vol");
    write_noise(volume.path("new"), 2, 3 * MIB);
    lab.sh("echo line > mnt/log; sync mnt/log");
    let status = volume.status();
    let margins = ["can_lose", "can_lose_bulk", "can_lose_fast"].map(|name| status[name].clone());
    assert_eq!(margins, [json!(1), json!(2), json!(1)]);
    assert_eq!(
        (&status["nodes"][5]["tier"], &status["nodes"][6]["tier"]),
        (&json!("bulk"), &json!("fast"))
    );
    volume.crash();
    lab.sh("rm -r ssd1/gfr disk2/gfr disk5/gfr");
    volume.mount();
    assert_noise(volume.path("old"), 1, 3 * MIB);
    assert_noise(volume.path("new"), 2, 3 * MIB);
    assert_eq!(lab.sh("cat mnt/log").trim(), "line");
    volume.wait_healthy();
}

#[test]
fn when_a_fast_node_fails_the_bulk_nodes_take_over_and_get_what_it_held() {
    let lab = Lab::new();
    let volume = pool(&lab, "", 64, 64);
    write_noise(volume.path("before"), 1, 3 * MIB);
    lab.sh("sync mnt/before; umount -l ssd2");
    volume.wait_offline(&[8]);
    write_noise(volume.path("after"), 2, 3 * MIB);
    lab.sh("sync mnt/after");
    let status =
        volume.wait_for("it is flushed", |it| unflushed(it) == 0 && it["jobs"] == json!([]));
    assert!(status["next"].as_str().unwrap().contains("replace"), "{status}");
    volume.crash();
    lab.sh("rm -r ssd1/gfr");
    volume.mount();
    assert_noise(volume.path("before"), 1, 3 * MIB);
    assert_noise(volume.path("after"), 2, 3 * MIB);
}

#[test]
fn without_any_fast_node_the_volume_goes_back_to_the_last_flush_and_keeps_a_new_key() {
    let lab = Lab::new();
    lab.use_key();
    let volume = pool(&lab, "--encrypt", 64, 64);
    write_noise(volume.path("kept"), 1, 3 * MIB);
    lab.sh("gfrfs dataset create vol a; echo one > mnt/a/file; gfrfs snapshot create vol s; gfrfs flush vol");
    let time = lab.sh(&format!("date -u -d @{} +%FT%TZ", volume.status()["flushed"]));
    write_noise(volume.path("lost"), 2, 3 * MIB);
    lab.sh("rm mnt/kept; echo two > mnt/a/file; gfrfs snapshot delete vol s
        echo other > key2; gfrfs key add vol --new-key-file key2; mv key2 key; gfrfs key remove vol 1");
    volume.umount();
    lab.sh("cp vol/volume.json before.json; for n in 1 2; do mv ssd$n/gfr ssd$n/away; done");
    volume.try_mount("").fails(1, &[time.trim(), "--accept-loss"]);
    lab.sh("gfrfs mount --accept-loss -o ro vol mnt; grep -q one mnt/a/file; gfrfs umount mnt");
    volume.try_mount("degraded").fails(1, &["--accept-loss"]);
    lab.run("gfrfs remove vol 7 8 --accept-loss").fails(1, &["gfrfs mount --accept-loss"]);

    let check = || {
        assert_noise(volume.path("kept"), 1, 3 * MIB);
        assert_eq!(
            lab.sh("ls mnt; cat mnt/a/file mnt/.snapshots/s/a/file").trim(),
            "a\nkept\none\none"
        );
        assert_eq!(Volume::nodes_in(&volume.wait_healthy(), "online"), [1, 2, 3, 4, 5, 6]);
    };
    lab.sh("gfrfs mount --accept-loss vol mnt");
    check();
    volume.crash();
    lab.sh("cp before.json vol/volume.json; for n in 1 2; do mv ssd$n/away ssd$n/gfr; done");
    volume.mount();
    check();
    lab.sh("gfrfs scrub vol");
}

#[test]
fn the_flag_gives_up_nothing_while_a_fast_node_is_there_and_waives_no_check_of_the_bulk_nodes() {
    let lab = Lab::new();
    let volume = pool(&lab, "--survive 1", 64, 64);
    write_noise(volume.path("old"), 1, 3 * MIB);
    lab.sh("gfrfs flush vol; echo line > mnt/log; gfrfs umount mnt; mv ssd1/gfr ssd1/away
        gfrfs mount --accept-loss vol mnt; grep -q line mnt/log; rm -rf ssd1/gfr; gfrfs repair vol; echo more >> mnt/log");
    volume.umount();
    lab.sh("rm -r ssd?/gfr");
    lab.run("gfrfs status vol").exits(4).prints("gfrfs mount --accept-loss");
    lab.sh("rm -r disk1/gfr disk2/gfr");
    lab.run("gfrfs mount --accept-loss vol mnt").fails(1, &["cannot decode"]);
}

#[test]
fn the_flag_also_goes_back_when_the_fast_nodes_are_there_but_have_lost_data_or_metadata() {
    for harm in [
        "rm ssd?/gfr/segments/*",
        "for f in ssd?/gfr/packs/*; do test -e disk1/gfr/packs/${f##*/} || shred $f; done",
    ] {
        let lab = Lab::new();
        let volume = pool(&lab, "", 64, 64);
        write_noise(volume.path("a"), 1, 3 * MIB);
        lab.sh("gfrfs flush vol");
        write_noise(volume.path("a"), 2, 3 * MIB);
        volume.umount();
        lab.sh(harm);
        lab.sh("gfrfs mount --accept-loss vol mnt");
        assert_noise(volume.path("a"), 1, 3 * MIB);
    }
}

#[test]
fn a_cancelled_flush_begins_again_when_a_fast_node_fails() {
    let lab = Lab::new();
    let volume = pool(&lab, "", 64, 64);
    write_noise(volume.path("a"), 1, 12 * MIB);
    lab.sh("gfrfs set vol job_rate=1M; gfrfs flush vol --no-wait; gfrfs job cancel vol flush; gfrfs set vol job_rate=none");
    assert!(unflushed(&volume.status()) > 0);
    lab.sh("umount -l ssd1");
    volume.wait_for("it is flushed", |it| unflushed(it) == 0);
}

#[test]
fn a_mount_that_loses_all_fast_nodes_takes_no_more_data_and_says_what_to_do() {
    let lab = Lab::new();
    let volume = pool(&lab, "", 64, 64);
    volume.umount();
    volume.try_mount("patience=1").succeeds();
    write_noise(volume.path("new"), 1, 3 * MIB);
    lab.sh("sync mnt/new; umount -l ssd1 ssd2");
    let status = volume.wait_offline(&[7, 8]);
    assert_eq!((&status["writable"], &status["state"]), (&json!(false), &json!("unreadable")));
    lab.run("echo more > mnt/more").fails(1, &["Read-only"]);
    lab.sh(status["next"].as_str().unwrap());
    lab.sh("gfrfs mount --accept-loss vol mnt; test -z \"$(ls mnt)\"");
}

#[test]
fn a_reader_follows_the_commit_set() {
    let lab = Lab::new();
    let volume = pool(&lab, "", 64, 64);
    lab.sh("mkdir ro; gfrfs mount -o ro vol ro");
    for (round, step) in ["true", "gfrfs flush vol", "gfrfs set vol job_rate=1G"].iter().enumerate()
    {
        write_noise(volume.path(round.to_string()), 1, 3 * MIB);
        lab.sh(&format!(
            "sync mnt; {step}; until cmp -s mnt/{round} ro/{round}; do sleep 0.1; done"
        ));
    }
    lab.sh(
        "gfrfs umount ro; gfrfs umount mnt; gfrfs status vol; gfrfs export vol out; test -f out/2",
    );
}
