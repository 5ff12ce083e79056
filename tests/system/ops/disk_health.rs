//! Disks by name, SMART, and alarms. `smartctl` is a script that prints a file for each device,
//! after it has run any `.sh` beside that.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use crate::support::{
    Disk, Filesystem, Lab, MIB, Volume, assert_noise, each_node, wait_until, write_noise,
};

/// Five real disks.
fn disks(lab: &Lab) -> Vec<Disk<'_>> {
    lab.sh(r#"mkdir bin smart; printf '#!/bin/sh\necho "$*" >> %s/asked; for last; do :; done; at=%s/smart/${last##*/}; [ ! -e $at.sh ] || . $at.sh; cat $at\n' $PWD $PWD > bin/smartctl
        chmod +x bin/smartctl"#);
    lab.set_env("PATH", &format!("{}:{}", lab.path("bin").display(), lab.sh("echo $PATH")));
    lab.set_env("GFRFS_SMART_SECONDS", "1");
    let disks = Vec::from_iter(
        (1..=5).map(|number| lab.real_disk(&format!("disk{number}"), Filesystem::Ext4, 96)),
    );
    (1..=5).for_each(|number| report(lab, number, 0));
    disks
}

fn report(lab: &Lab, number: u64, pending: u64) {
    let table = json!([{"id": 197, "name": "Current_Pending_Sector", "raw": {"value": pending}}]);
    let report = json!({
        "model_name": "Model X", "serial_number": format!("SN{number}"), "smart_status": {"passed": true},
        "temperature": {"current": 31}, "ata_smart_attributes": {"table": table},
    });
    let device = lab.sh(&format!("basename $(findmnt -no SOURCE disk{number})"));
    std::fs::write(lab.path("report"), report.to_string()).unwrap();
    std::fs::rename(lab.path("report"), lab.path("smart").join(device)).unwrap();
}

fn instead_of_report(lab: &Lab, number: u64, script: &str) {
    lab.sh(&format!(
        "echo '{script}' >next; mv next smart/$(basename $(findmnt -no SOURCE disk{number})).sh"
    ));
}

fn has_heard(heard: &Mutex<Vec<String>>, words: &str) -> bool {
    heard.lock().unwrap().iter().any(|it| it.contains(words))
}

fn disk(status: &Value, number: usize) -> &Value {
    &status["nodes"][number - 1]["disk"]
}

/// A server that refuses the first request, and keeps the others.
fn listen() -> (String, Arc<Mutex<Vec<String>>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (url, heard) = (
        format!("http://{}/s3cretTopic", listener.local_addr().unwrap()),
        Arc::<Mutex<Vec<_>>>::default(),
    );
    let kept = heard.clone();
    std::thread::spawn(move || {
        for (count, stream) in listener.incoming().enumerate() {
            let mut stream = BufReader::new(stream.unwrap());
            let head = Vec::from_iter(
                (&mut stream).lines().map(Result::unwrap).take_while(|line| !line.is_empty()),
            );
            let len = head.iter().find_map(|line| line.strip_prefix("content-length: ")).unwrap();
            let mut body = String::new();
            (&mut stream).take(len.parse().unwrap()).read_to_string(&mut body).unwrap();
            kept.lock().unwrap().extend((count > 0).then(|| format!("{}\n{body}", head[0])));
            let status = if count == 0 { 503 } else { 200 };
            write!(
                stream.get_mut(),
                "HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: 0\r\n\r\n"
            )
            .unwrap();
        }
    });
    (url, heard)
}

#[test]
fn a_failing_disk_is_named_on_a_phone_gets_no_new_data_and_is_drained() {
    let lab = Lab::new();
    let _disks = disks(&lab);
    let (_server, served) = lab.serve("disk5/gfr", "127.0.0.1:0");
    lab.sh(&format!("gfrfs init vol --survive 1 --token-file token disk{{1..4}}/gfr {served}"));
    let volume = Volume::at(&lab, "vol").and_mount("");
    let (url, heard) = listen();
    lab.sh(&format!("gfrfs set vol ntfy={url}"));
    write_noise(volume.path("old"), 1, 20 * MIB);
    lab.sh("sync mnt/old");
    let status = volume
        .wait_for("all are good", |it| (1..=5).all(|number| disk(it, number)["health"] == "good"));
    assert_eq!(
        (&disk(&status, 5)["serial"], &disk(&status, 1)["temperature"]),
        (&json!("SN5"), &json!(31))
    );
    lab.sh("! grep -v -- '-n standby' asked");

    report(&lab, 5, 3);
    let status = volume.wait_for("it is failing", |it| disk(it, 5)["health"] == "failing");
    assert!(status["next"].as_str().unwrap().ends_with(" 5 NEW_NODE"));
    wait_until("the phone hears", || has_heard(&heard, "serial SN5, is failing: 3 pending"));
    assert!(heard.lock().unwrap()[0].starts_with("POST /s3cretTopic "));
    lab.run("grep -r s3cretTopic vol/gfrfs.log disk? <(gfrfs get vol; gfrfs status vol --json)")
        .exits(1);
    assert_eq!(lab.sh("stat -c %a vol/alerts.json"), "600");
    volume.remount();
    let held = lab.size_of("disk5/gfr/segments");
    write_noise(volume.path("new"), 2, 30 * MIB);
    lab.sh("sync mnt/new");
    assert!(held > 0 && lab.size_of("disk5/gfr/segments") <= held);

    lab.sh("gfrfs set vol drain_failing=on");
    volume.wait_for("it has left", |it| {
        it["nodes"].as_array().unwrap().len() == 4 && it["state"] == "healthy"
    });
    wait_until("the phone hears of that", || has_heard(&heard, "node 5 has left the volume"));
    volume.remount();
    assert_noise(volume.path("old"), 1, 20 * MIB);
    volume.umount();
}

fn pool<'a>(lab: &'a Lab, args: &str) -> Volume<'a> {
    lab.sh(&format!("gfrfs init vol {args}"));
    let volume = Volume::at(lab, "vol").and_mount("");
    volume.wait_for("it is good", |it| disk(it, 1)["health"] == "good");
    volume
}

#[test]
fn a_verdict_outlasts_sleep_and_a_remount_and_a_good_one_ends_when_smartctl_hangs() {
    let lab = Lab::new();
    let _disks = disks(&lab);
    let volume = pool(&lab, "disk{1..5}/gfr");
    report(&lab, 2, 3);
    volume.wait_for("it is failing", |it| disk(it, 2)["health"] == "failing");
    instead_of_report(&lab, 2, "exit 3");
    instead_of_report(&lab, 1, "exec sleep 600");
    volume.wait_for("it is not known", |it| disk(it, 1)["health"] == "unknown");
    lab.sh("rm smart/$(basename $(findmnt -no SOURCE disk1)).sh");
    volume.remount();
    assert_eq!(disk(&volume.status(), 2)["findings"], json!(["3 pending sectors"]));
    lab.sh("gfrfs clear vol 2");
    assert_eq!(disk(&volume.status(), 2)["health"], "unknown");
    volume.umount();
}

#[test]
fn no_drain_costs_the_majority_or_fills_other_failing_disks() {
    for (args, failing, why) in [
        ("--survive 1 disk{1..3}/gfr", &[2][..], "no majority"),
        ("--survive 1 --domain a=1,2 --domain b=3,4 disk{1..5}/gfr", &[5], "no majority"),
        ("--survive 1 disk{1..5}/gfr", &[2, 3], "more are failing than the pool survives"),
    ] {
        let lab = Lab::new();
        let _disks = disks(&lab);
        let volume = pool(&lab, args);
        failing.iter().for_each(|&number| report(&lab, number, 3));
        volume.wait_for("they are failing", |it| {
            failing.iter().all(|&at| disk(it, at as usize)["health"] == "failing")
        });
        lab.sh("gfrfs set vol drain_failing=on");
        wait_until("it is refused", || volume.log().contains(why));
        assert!(!volume.log().contains("is being removed"));
        volume.umount();
    }
}

#[test]
fn a_drain_that_was_cancelled_stays_so_after_a_remount() {
    let lab = Lab::new();
    let _disks = disks(&lab);
    let volume = pool(&lab, "--survive 1 disk{1..5}/gfr");
    write_noise(volume.path("old"), 1, 20 * MIB);
    lab.sh("sync mnt/old; gfrfs set vol job_rate=50K drain_failing=on");
    report(&lab, 2, 3);
    let status = volume.wait_for("it is leaving", |it| it["nodes"][1]["leaving"] == true);
    assert!(status["alarms"][0].as_str().unwrap().contains("Its data is moving off"), "{status}");
    lab.sh("gfrfs job cancel vol rebalance; gfrfs set vol job_rate=none; gfrfs repair vol");
    volume.remount();
    // The other disk gets its turn, which it would not if both counted.
    report(&lab, 4, 3);
    volume.wait_for("that has left", |it| each_node(it, "number") == [1, 2, 3, 5]);
    volume.umount();
}

#[test]
fn an_import_uses_a_failing_disk_that_it_needs_and_status_blames_one_that_was_spared() {
    let lab = Lab::new();
    let _disks = disks(&lab);
    report(&lab, 2, 3);
    let volume = pool(&lab, "--survive 1 disk{1..5}/gfr");
    let status = volume.wait_for("it is failing", |it| disk(it, 2)["health"] == "failing");
    let most = status["free_bytes"].as_u64().unwrap() * 17 / 20;
    lab.sh(&format!("mkdir old; head -c {most} /dev/urandom | split -b 2M - old/; gfrfs import vol old --into in --move; rm -r mnt/in"));
    volume.fill_up("more");
    let status = volume.status();
    assert!(
        status["space_causes"].as_array().unwrap().contains(&"failing_disk".into()),
        "{status}"
    );
    volume.umount();
}

#[test]
fn an_alarm_that_waits_is_sent_at_the_unmount() {
    let lab = Lab::new();
    let (url, heard) = listen();
    let volume = Volume::mounted(&lab, "");
    lab.run(&format!("gfrfs set vol ntfy={url}; gfrfs notify vol")).fails(1, &["503"]);
    let daemon = volume.pid();
    volume.take_away(&[3]);
    lab.sh("echo text >mnt/file");
    volume.umount();
    Volume::wait_gone(daemon);
    assert!(has_heard(&heard, "node 3 is offline"), "{heard:?}");
}

#[test]
fn a_dead_disk_is_still_named_and_one_that_tells_nothing_is_unknown() {
    let lab = Lab::new();
    let disks = disks(&lab);
    lab.sh("rm smart/$(basename $(findmnt -no SOURCE disk1)); gfrfs init vol disk{1..4}/gfr");
    let volume = Volume::at(&lab, "vol").and_mount("");
    volume.wait_for("it is named", |it| disk(it, 2)["serial"] == "SN2");
    assert_eq!(
        (&disk(&volume.status(), 1)["health"], &volume.status()["alarms"]),
        (&json!("unknown"), &json!([]))
    );
    lab.sh("touch mnt/a");
    volume.umount();
    disks[1].unmount();
    lab.run("gfrfs status vol").exits(3).prints("was /dev/loop").prints("Model X, serial SN2");
    lab.run("gfrfs replace vol 2 disk5/gfr").succeeds().prints("serial SN2");
    assert_eq!(disk(&volume.status(), 2)["serial"], "SN5");
}

#[test]
fn a_test_reaches_a_webhook_and_a_failure_keeps_its_url_secret() {
    let lab = Lab::new();
    let (url, heard) = listen();
    lab.sh("gfrfs init vol");
    lab.run("gfrfs notify vol").fails(1, &["ntfy=URL"]);
    lab.sh(&format!("echo {url} > url; gfrfs set vol webhook=@url"));
    assert!(!lab.run("gfrfs notify vol").fails(1, &["503"]).stderr.contains("s3cret"));
    lab.sh("gfrfs notify vol");
    let body: Value =
        serde_json::from_str(heard.lock().unwrap()[0].split_once('\n').unwrap().1).unwrap();
    assert_eq!((&body["events"], &body["state"]), (&json!(["test"]), &json!("healthy")));
    assert!(!lab.run("gfrfs set vol webhook=s3cret").exits(2).stderr.contains("s3cret"));
    lab.run("gfrfs set vol webhook=none; gfrfs notify vol").fails(1, &["nowhere"]);
}
