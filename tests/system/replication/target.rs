//! Targets that are full, have a quota, thin their snapshots, or have one node.

use super::{REPLICATE, assert_replica, replicate, snapshots, volumes};
use crate::support::{Lab, MIB, Volume, assert_noise, edit, write_noise};

#[test]
fn a_quota_or_a_full_target_refuses_and_keeps_what_it_has() {
    let lab = Lab::new();
    lab.disk("disk", 128);
    lab.sh("gfrfs init copy --survive 0 disk/node");
    let (source, target) = (Volume::mounted(&lab, ""), Volume::at(&lab, "copy").and_mount(""));
    write_noise(source.path("a"), 1, 8 * MIB);
    replicate(&lab);
    lab.sh("gfrfs set copy quota=10M");
    // What takes the place of other files fits.
    write_noise(source.path("a"), 2, 9 * MIB);
    replicate(&lab);
    let had = snapshots(&lab, "copy.mnt/r");
    write_noise(source.path("b"), 3, 130 * MIB);
    lab.run(REPLICATE).fails(1, &["quota"]);
    lab.sh("gfrfs set copy quota=none");
    lab.run(REPLICATE).fails(1, &["full"]);
    assert_eq!(snapshots(&lab, "copy.mnt/r"), had);
    assert_noise(target.path("r/a"), 2, 9 * MIB);
    write_noise(target.path("own"), 4, 40 * MIB);
    // A snapshot that can never fit does not stay in the way.
    lab.sh("rm mnt/b");
    replicate(&lab);
    assert_replica(&lab);
}

#[test]
fn the_target_thins_by_its_own_clock_and_keeps_the_first_of_each_period() {
    let lab = Lab::new();
    let (_source, target) = volumes(&lab);
    target.umount();
    let mut since = String::new();
    for (name, time) in [
        ("a", "01 10"),
        ("b", "02 10"),
        ("c", "02 11"),
        ("d", "03 10"),
        ("e", "03 11"),
        ("f", "03 12"),
    ] {
        lab.sh(&format!("gfrfs snapshot create vol {name}
            gfrfs send vol {name} {since} | DONT_FAKE_MONOTONIC=1 faketime '2030-01-{time}:00' gfrfs receive copy r --keep daily=2"));
        since = format!("--since {name}");
    }
    assert_eq!(snapshots(&lab, "copy --dataset r"), ["b", "d", "f"]);
}

#[test]
fn one_encrypted_node_server_is_a_target_that_reads_nothing_and_may_become_a_pool() {
    let lab = Lab::new();
    let source = Volume::mounted(&lab, "");
    let (_server, url) = lab.serve("far", "127.0.0.1:0");
    lab.run(&format!("gfrfs init copy {url} --token-file token")).fails(2, &["--survive 0"]);
    lab.use_key();
    lab.sh(&format!("gfrfs init copy --survive 0 --encrypt {url} --token-file token; echo plaintext > mnt/plaintext"));
    write_noise(source.path("big"), 1, 5 * MIB);
    replicate(&lab);
    lab.run("grep -r plaintext far").exits(1);
    let target = Volume::at(&lab, "copy").and_mount("");
    assert_replica(&lab);
    assert_eq!(
        (&target.status()["state"], &target.status()["can_lose"]),
        (&"healthy".into(), &0.into())
    );
    lab.sh("gfrfs status copy; gfrfs scrub copy; gfrfs reshape copy --add near --survive 1");
    assert_eq!(target.status()["state"], "healthy");
    target.remount();
    assert_replica(&lab);
}

#[test]
fn damage_on_a_single_node_is_an_error_and_never_wrong_bytes() {
    let lab = Lab::new();
    let volume = Volume::init(&lab, "--survive 0", &["node".into()]).and_mount("");
    write_noise(volume.path("a"), 1, 5 * MIB);
    lab.sh("gfrfs replace vol 1 other");
    volume.umount();
    edit(&lab.largest("other/segments"), |bytes| bytes[100_000] ^= 1);
    volume.mount();
    lab.run("cat mnt/a > /dev/null").fails(1, &["Input/output error"]);
    lab.run("gfrfs scrub vol").exits(1).prints("a");
    lab.sh("rm mnt/a; echo new > mnt/b; gfrfs repair vol");
}
