//! No program reads the bytes of a write that was refused, and a refusal costs no mapped page.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use rustix::process::Signal;

use super::mappings::{Mapping, open};
use super::{begin_outage, end_outage};
use crate::support::{Lab, Volume, noise, wait_until};

const LEN: u64 = 64 << 10;
/// Within a page, with both ends inside pages, over whole pages, and beyond the end of the file.
const WRITES: [(u64, u64); 5] =
    [(10, 5), (100, 40_000), (4096, 8192), (LEN - 9, 4), (LEN - 5, 9000)];

/// Has `refuse` make writes fail with `errno` until `relent`.
fn nothing_is_read_back(volume: &Volume, errno: i32, refuse: impl FnOnce(), relent: impl FnOnce()) {
    let mut expected = noise(1, LEN - 3);
    let mapping = Mapping::of(volume, LEN - 3);
    let file = open(volume);
    file.write_all_at(&expected, 0).unwrap();
    let reader = File::open(volume.path("file")).unwrap();
    let read = || {
        let mut bytes = vec![0; 2 * LEN as usize];
        let len = reader.read_at(&mut bytes, 0).unwrap();
        bytes[..len].to_vec()
    };
    refuse();
    for (offset, len) in WRITES {
        assert!(read() == expected);
        // These share a page with the refused bytes.
        for at in [offset - 1, offset + len].into_iter().filter(|&at| at < LEN - 3) {
            mapping.store(at, b"m");
            expected[at as usize] = b'm';
        }
        let error = file.write_all_at(&noise(2, len), offset).unwrap_err();
        assert_eq!(error.raw_os_error(), Some(errno));
        assert!(read() == expected, "{len} bytes at {offset}");
    }
    relent();
    mapping.sync().unwrap();
    drop((mapping, file, reader));
    volume.remount();
    assert!(fs::read(volume.path("file")).unwrap() == expected);
}

#[test]
fn a_write_to_an_immutable_file_is_not_read_back() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    nothing_is_read_back(&volume, libc::EPERM, || drop(lab.sh("chattr +i mnt/file")), || ());
}

#[test]
fn msync_tells_of_a_dirty_page_that_a_refused_write_has_overwritten() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    let (mapping, file) = (Mapping::of(&volume, LEN), open(&volume));
    lab.sh("chattr +i mnt/file");
    mapping.store(5000, b"m");
    file.write_all_at(&noise(1, LEN), 0).unwrap_err();
    assert!(mapping.sync().is_err());
    assert!(fs::read(volume.path("file")).unwrap() == [0; LEN as usize]);
}

#[test]
fn a_write_in_an_outage_is_not_read_back() {
    let lab = Lab::new();
    let volume = Volume::init(&lab, "", &[]).and_mount("patience=1");
    nothing_is_read_back(&volume, libc::EROFS, || begin_outage(&volume), || end_outage(&volume));
}

#[test]
fn a_small_file_that_was_stored_lately_can_still_be_read_after_an_outage_refuses_a_write() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[16; 6]).and_mount("patience=1");
    fs::write(volume.path("file"), noise(1, LEN)).unwrap();
    lab.sh("sync mnt; ls disk1/gfr/segments/*");
    let file = open(&volume);
    lab.sh("for node in disk[1-4]/gfr; do mv $node $node.away; touch $node; done");
    volume.wait_for("writes are held up", |status| status["writable"] == false);
    file.write_all_at(&noise(2, 40_000), 100).unwrap_err();
    assert!(fs::read(volume.path("file")).unwrap() == noise(1, LEN));
}

#[test]
fn a_write_to_a_full_volume_is_not_read_back() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[12; 6]).and_mount("");
    let mut expected = noise(1, 8 << 20);
    fs::write(volume.path("file"), &expected).unwrap();
    lab.sh("gfrfs snapshot create vol kept");
    volume.fill_up("filler");
    // The first part of a write may still fit.
    let bytes = noise(2, 7 << 20);
    let written = open(&volume).write_at(&bytes, 100).unwrap_or(0);
    assert!(written < bytes.len());
    expected[100..][..written].copy_from_slice(&bytes[..written]);
    assert!(fs::read(volume.path("file")).unwrap() == expected);
    volume.remount();
    assert!(fs::read(volume.path("file")).unwrap() == expected);
}

#[test]
fn a_daemon_that_is_killed_among_refused_writes_ends() {
    let lab = Lab::new();
    let volume = Volume::init(&lab, "", &[]);
    for round in 0..6 {
        volume.mount();
        let daemon = volume.pid();
        let file = File::create_new(volume.path(round.to_string())).unwrap();
        file.set_len(LEN).unwrap();
        lab.sh(&format!("chattr +i mnt/{round}"));
        let (refusals, has_ended) = (AtomicU64::new(0), AtomicBool::new(false));
        std::thread::scope(|scope| {
            // These reads and writes hold pages locked while the daemon tries to drop them.
            if round > 1 {
                scope.spawn(|| {
                    while file.read_at(&mut [0; LEN as usize], 0).is_ok()
                        && !has_ended.load(Ordering::Relaxed)
                    {}
                });
            }
            scope.spawn(|| {
                while file.write_at(&[1; 9000], 1).unwrap_err().raw_os_error() == Some(libc::EPERM)
                {
                    refusals.fetch_add(1, Ordering::Relaxed);
                }
            });
            wait_until("writes are refused", || refusals.load(Ordering::Relaxed) > 5);
            Volume::stop(daemon, Signal::KILL);
            has_ended.store(true, Ordering::Relaxed);
        });
    }
}
