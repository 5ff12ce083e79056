//! Streams that are cut short or damaged, and ends that are killed.

use rustix::process::Signal;

use super::{REPLICATE, assert_replica, bytes_sent, replicate, snapshots, volumes};
use crate::support::{Lab, MIB, edit, sample_tree, wait_until, write_noise};

/// An `--rsh` that passes only the first `$CUT` bytes on.
pub const CUTTER: &str = r#"printf '#!/bin/bash\nshift\nstdbuf -o0 head -c $CUT | eval "$*"\n' > cutter; chmod +x cutter"#;

#[test]
fn a_stream_that_is_cut_or_damaged_changes_nothing() {
    let lab = Lab::new();
    let (_source, target) = volumes(&lab);
    sample_tree(&lab, "mnt/tree", 3 * MIB);
    lab.sh("gfrfs snapshot create vol a; echo more > mnt/more; gfrfs snapshot create vol b
        gfrfs send vol a > full; gfrfs send vol b --since a > step");
    let len = std::fs::metadata(lab.path("full")).unwrap().len() as usize;
    for at in [0, 3, 7, 20, 100, len / 2, len - 22, len - 1] {
        lab.run(&format!("head -c {at} full | gfrfs receive copy r")).fails(1, &["cut short"]);
        lab.sh("cp full bad");
        edit(&lab.path("bad"), |bytes| bytes[at] ^= 0x40);
        lab.run("gfrfs receive copy r < bad").fails(1, &["stream"]);
    }
    lab.run("gfrfs receive copy r < step").fails(1, &["lacks the snapshot"]);
    assert_eq!(
        (lab.sh("ls copy.mnt"), &target.status()["receiving"]),
        (String::new(), &serde_json::json!([]))
    );
    lab.sh("mkdir copy.mnt/r; gfrfs receive copy r < full; gfrfs receive copy r < step");
    lab.run("gfrfs receive copy r < step").fails(1, &["has this snapshot"]);
    assert_eq!(snapshots(&lab, "copy.mnt/r"), ["a", "b"]);
    assert_replica(&lab);
}

#[test]
fn a_transfer_resumes_where_it_was_cut_even_after_a_remount() {
    let lab = Lab::new();
    let (source, target) = volumes(&lab);
    write_noise(source.path("big"), 1, 40 * MIB);
    lab.sh(CUTTER);
    lab.run("CUT=30M gfrfs replicate vol box:copy --into r --rsh ./cutter")
        .fails(1, &["cut short"]);
    assert_eq!(
        (lab.sh("ls copy.mnt"), &target.status()["receiving"][0]),
        (String::new(), &"r".into())
    );
    target.remount();
    let report = replicate(&lab);
    assert!(report["resumed"] == true && bytes_sent(&report) < 13 * MIB, "{report}");
    assert_replica(&lab);

    write_noise(source.path("other"), 2, 5 * MIB);
    lab.run("CUT=3M gfrfs replicate vol box:copy --into r --rsh ./cutter").exits(1);
    lab.sh("gfrfs receive copy r --discard");
    assert_eq!(replicate(&lab)["resumed"], false);
    assert_replica(&lab);
}

#[test]
fn a_receiver_that_holds_its_volume_and_is_killed_keeps_all_but_16_mib() {
    let lab = Lab::new();
    let (source, target) = volumes(&lab);
    target.umount();
    write_noise(source.path("big"), 1, 64 * MIB);
    lab.sh(r#"printf '#!/bin/bash\nshift\necho $$ > pid\neval "exec $*" < <(tee wire)\n' > tap; chmod +x tap; : > wire"#);
    let job = lab.spawn("gfrfs replicate vol box:copy --into r --rsh ./tap --rate 20M");
    let wire = || std::fs::metadata(lab.path("wire")).unwrap().len();
    wait_until("most has gone", || wire() > 39 * MIB);
    lab.sh("kill -9 $(cat pid)");
    job.wait().exits(1);
    let report = replicate(&lab);
    assert!(wire() + bytes_sent(&report) < (64 + 16) * MIB, "{} and {report}", wire());
    target.mount();
    assert_replica(&lab);
}

#[test]
fn a_killed_sender_resumes_and_neither_volume_is_kept_from_unmounting() {
    let lab = Lab::new();
    let (source, target) = volumes(&lab);
    write_noise(source.path("big"), 1, 30 * MIB);
    let begin = |past: u64| {
        let job = lab.spawn(&format!("exec {REPLICATE} --rate 4M"));
        target.wait_for("some has arrived", |it| it["used_bytes"].as_u64() > Some(past * MIB));
        job
    };
    let job = begin(2);
    job.signal(Signal::KILL);
    job.wait();
    for (volume, past) in [(&source, 7), (&target, 12)] {
        let job = begin(past);
        volume.remount();
        job.wait().exits(1);
    }
    assert!(bytes_sent(&replicate(&lab)) < 20 * MIB);
    assert_replica(&lab);
    assert_eq!(snapshots(&lab, "vol").len(), 1);
}
