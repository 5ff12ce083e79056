//! What compression saves, and that room is counted in stored bytes.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use crate::space::free;
use crate::support::{Lab, MIB, Volume, assert_same_tree, noise, prose, wait_until};

/// What the nodes hold once `bytes` have been written as a file and the volume is unmounted.
fn growth(volume: &Volume, name: &str, bytes: &[u8]) -> u64 {
    let before = volume.lab.size_of("vol/node*");
    volume.mount();
    fs::write(volume.path(name), bytes).unwrap();
    volume.remount();
    assert!(fs::read(volume.path(name)).unwrap() == bytes);
    volume.umount();
    volume.lab.size_of("vol/node*") - before
}

#[test]
fn the_c_headers_take_less_than_their_size() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    lab.sh("cp -a /usr/include mnt/; gfrfs umount mnt");
    let (stored, size) = (lab.size_of("vol/node*"), lab.size_of("/usr/include"));
    assert!(stored < size * 9 / 10, "{size} bytes take {stored}");
    assert!(volume.status()["compression_ratio"].as_f64() > Some(2.5));
    volume.mount();
    volume.remount_without(&[1, 3]);
    assert_same_tree("/usr/include", volume.path("include"));
}

#[test]
fn noise_costs_nothing_more_and_the_setting_applies_to_new_writes() {
    let lab = Lab::new();
    let volume = Volume::init(&lab, "", &[]);
    assert_eq!(lab.run("gfrfs get vol --json").json()["compress"], "zstd");
    let (random, text) = (noise(1, 16 * MIB), prose(1, 16 * MIB));
    let mixed = [&random[..4 << 20], &text[..8 << 20], &random[4 << 20..8 << 20]].concat();
    let on = [("random", &random), ("text", &text), ("mixed", &mixed)]
        .map(|(name, bytes)| growth(&volume, name, bytes));
    lab.sh("gfrfs set vol compress=none");
    let off = growth(&volume, "plain", &text);
    assert!(
        on[0] < off + off / 100 && on[1] < off / 3 && on[2] < off * 7 / 10,
        "{on:?}, and {off} without"
    );

    lab.sh("gfrfs set vol compress=ZSTD-9");
    assert!(growth(&volume, "tighter", &text) <= on[1]);
    assert_eq!(lab.run("gfrfs get vol --json").json()["compress"], "zstd-9");
    for value in ["zstd-0", "zstd-99", "gzip", ""] {
        lab.run(&format!("gfrfs set vol compress={value}")).fails(2, &["compress takes"]);
    }
    volume.mount();
    let (file, mut random) =
        (File::open(volume.path("mixed")).unwrap(), fastrand::Rng::with_seed(1));
    for _ in 0..300 {
        let (at, mut bytes) =
            (random.usize(..mixed.len() - 70_000), vec![0; random.usize(1..70_000)]);
        file.read_exact_at(&mut bytes, at as u64).unwrap();
        assert!(bytes == mixed[at..][..bytes.len()]);
    }
}

/// Writes files of 1 MiB until the volume is full, and returns how many.
fn fill_with_prose(volume: &Volume, prefix: &str) -> u64 {
    let write = |number| {
        File::create(volume.path(format!("{prefix}{number}")))?.write_all(&prose(number, MIB))
    };
    let (files, error) = (0..).find_map(|number| Some((number, write(number).err()?))).unwrap();
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
    files
}

#[test]
fn a_volume_is_full_when_its_stored_bytes_fill_it_and_moving_them_does_not_make_them_grow() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "--point mbr", &[32; 6]).and_mount("");
    let room = free(&volume);
    let files = fill_with_prose(&volume, "first");
    volume.remount();
    assert!(files * MIB > 3 * room && free(&volume) < 2 * MIB, "{files} MiB fit in {room} bytes");
    let used = volume.status()["used_bytes"].as_u64().unwrap();
    assert!(used.abs_diff(room) < room / 10, "{used} of {room}");

    lab.sh("gfrfs set vol compress=none; rm mnt/first*[02468]");
    volume.wait_for("df shows the room", |_| free(&volume) > room * 4 / 10);
    lab.sh("gfrfs reshape vol --point msr");
    assert!(free(&volume) > room * 8 / 10);
    volume.remount();
    for file in (1..files).step_by(2) {
        assert!(fs::read(volume.path(format!("first{file}"))).unwrap() == prose(file, MIB));
    }
}

#[test]
fn dead_noise_is_cleaned_away_from_among_much_that_takes_no_room() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    for round in 0..20 {
        fs::write(volume.path(format!("zeros{round}")), vec![0; 3 << 20]).unwrap();
        fs::write(volume.path(format!("noise{round}")), noise(round, 200_000)).unwrap();
    }
    volume.remount();
    lab.sh("rm mnt/noise*");
    wait_until("the noise is gone", || lab.size_of("vol/node*/segments") < MIB);
}
