//! A write that returns success is kept, and one that cannot be kept fails in that call.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::FallocateFlags;

use super::{begin_outage, end_outage};
use crate::support::{Lab, MIB, Volume, assert_noise, noise, write_noise};

#[test]
fn mv_into_a_full_volume_fails_and_keeps_its_source() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[12; 6]).and_mount("");
    let mut moved = 0;
    let refused = loop {
        write_noise(lab.path(moved.to_string()), moved, 5 * MIB);
        let outcome = lab.run(&format!("mv {moved} mnt"));
        if outcome.code != Some(0) {
            break outcome;
        }
        moved += 1;
    };
    refused.fails(1, &["No space left"]);
    assert_noise(lab.path(moved.to_string()), moved, 5 * MIB);
    volume.remount();
    assert!(moved > 2);
    (0..moved).for_each(|seed| assert_noise(volume.path(seed.to_string()), seed, 5 * MIB));
}

/// Calls `add` until the volume is full, and returns how often it succeeded, after a remount.
fn fill_to_the_brim(volume: &Volume, add: impl Fn(u64) -> std::io::Result<()>) -> u64 {
    let (count, error) = (0..).find_map(|count| Some((count, add(count).err()?))).unwrap();
    assert_eq!(error.kind(), ErrorKind::StorageFull, "{error}");
    // It may have a file open.
    drop(add);
    volume.sh("sync mnt");
    assert_eq!(volume.status()["state"], "healthy");
    volume.remount();
    count
}

/// Metadata is kept whole on every node, so it costs the most where data costs the least.
fn tiny_volume(lab: &Lab) -> Volume<'_> {
    Volume::on_disks(lab, "-k 4 -d 5 --point msr", &[3; 6]).and_mount("")
}

#[test]
fn small_files_fill_a_volume_to_the_brim_and_are_kept() {
    let lab = Lab::new();
    let volume = tiny_volume(&lab);
    let path = |number: u64| volume.path(format!("{number:0200}"));
    let count = fill_to_the_brim(&volume, |number| fs::write(path(number), noise(number, 9)));
    assert!(count > 500);
    (0..count).for_each(|number| assert_noise(path(number), number, 9));
    lab.sh("find mnt -type f -delete; sync mnt; echo again >mnt/file");
}

#[test]
fn scattered_bytes_fill_a_volume_to_the_brim_and_are_kept() {
    let lab = Lab::new();
    let volume = tiny_volume(&lab);
    let file = File::create(volume.path("file")).unwrap();
    let count = fill_to_the_brim(&volume, move |number| file.write_all_at(b"x", 2 * number));
    assert!(count > 5000);
    let expected = b"x\0".repeat(count as usize);
    assert!(fs::read(volume.path("file")).unwrap() == expected[..expected.len() - 1]);
}

#[test]
fn punching_holes_cannot_use_up_the_reserve() {
    let lab = Lab::new();
    let volume = tiny_volume(&lab);
    volume.fill_up("file");
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    let file = File::options().write(true).open(volume.path("file")).unwrap();
    let count = fill_to_the_brim(&volume, move |number| {
        Ok(rustix::fs::fallocate(&file, punch, 2 * number, 1)?)
    });
    let bytes = fs::read(volume.path("file")).unwrap();
    assert!(count > 0 && bytes.iter().step_by(2).take(count as usize).all(|&byte| byte == 0));
    lab.sh("rm mnt/file; sync mnt; echo again >mnt/file");
}

#[test]
fn a_write_without_a_quorum_fails_and_nothing_of_it_lingers() {
    let lab = Lab::new();
    let volume = Volume::init(&lab, "", &[]).and_mount("patience=1");
    let mut file = File::create(volume.path("file")).unwrap();
    file.write_all(b"before,").unwrap();
    begin_outage(&volume);
    assert_eq!(file.write(b"during,").unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    assert_eq!(file.metadata().unwrap().len(), 7);
    end_outage(&volume);
    file.write_all(b"after").unwrap();
    file.sync_all().unwrap();
    drop(file);
    volume.remount();
    assert_eq!(lab.sh("cat mnt/file"), "before,after");
}

#[test]
fn tar_keeps_the_bytes_of_a_file_that_is_still_open() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    let mut file = File::create(volume.path("log")).unwrap();
    file.write_all(&noise(1, MIB)).unwrap();
    assert_eq!(lab.sh("stat -c %b mnt/log; tar -C mnt -cS log | tar -x"), "2048");
    assert_noise(lab.path("log"), 1, MIB);
}

#[test]
fn synchronous_writes_are_durable_however_they_are_submitted() {
    let lab = Lab::new();
    let volume = Volume::init(&lab, "", &[]);
    for (mount, how) in [
        ("", "--ioengine=psync --sync=dsync"),
        ("", "--ioengine=libaio --direct=1 --sync=dsync"),
        ("", "--ioengine=libaio --direct=1 --sync=sync"),
        ("", "--ioengine=io_uring --direct=1 --sync=dsync"),
        ("", "--ioengine=io_uring --sync=sync"),
        ("sync", "--ioengine=libaio --direct=1"),
        ("sync", "--ioengine=io_uring"),
    ] {
        volume.try_mount(mount).succeeds();
        let daemon = volume.pid().as_raw_pid();
        // The writes stay inside the file, where the kernel would not wait for them.
        lab.sh(&format!(
            "head -c 64K /dev/zero >mnt/file; sync mnt/file
             fio --name=job --filename=mnt/file --size=64k --rw=write --iodepth=4 --invalidate=0 \
                 --buffer_pattern=0x4e {how}
             kill -9 {daemon}"
        ));
        volume.mount();
        assert!(fs::read(volume.path("file")).unwrap() == [0x4e; 64 << 10], "-o {mount} {how}");
        volume.umount();
    }
}

/// The kernel's AIO, as QEMU and databases use it.
struct Aio(libc::c_ulong);

impl Aio {
    fn new() -> Aio {
        let mut context: libc::c_ulong = 0;
        // SAFETY: the pointer is to a live context.
        assert_eq!(unsafe { libc::syscall(libc::SYS_io_setup, 1, &raw mut context) }, 0);
        Aio(context)
    }

    fn write(&self, file: &File, bytes: &[u8], flags: i32) {
        const PWRITE: u16 = 1;
        // SAFETY: zeros are a valid iocb.
        let mut block: libc::iocb = unsafe { std::mem::zeroed() };
        block.aio_lio_opcode = PWRITE;
        block.aio_fildes = file.as_raw_fd() as u32;
        block.aio_buf = bytes.as_ptr() as u64;
        block.aio_nbytes = bytes.len() as u64;
        block.aio_rw_flags = flags;
        let (blocks, mut event) = ([&raw const block], [0i64; 4]);
        // SAFETY: the block and the bytes outlive the write, and `event` is as large as an io_event.
        unsafe {
            assert_eq!(libc::syscall(libc::SYS_io_submit, self.0, 1i64, blocks.as_ptr()), 1);
            let got =
                libc::syscall(libc::SYS_io_getevents, self.0, 1i64, 1i64, &raw mut event, 0i64);
            assert_eq!(got, 1);
        }
        assert_eq!(event[2], bytes.len() as i64);
    }
}

#[test]
fn a_direct_write_is_seen_at_once_and_with_rwf_dsync_is_durable() {
    const LEN: usize = 640 << 10;
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    let (path, daemon) = (volume.path("file"), volume.pid());
    fs::write(&path, [0; LEN]).unwrap();
    let direct = File::options().write(true).custom_flags(libc::O_DIRECT).open(&path).unwrap();
    let (aio, done) = (Aio::new(), AtomicBool::new(false));
    let stale = std::thread::scope(|scope| {
        // This keeps putting pages into the cache.
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                fs::read(&path).unwrap();
            }
        });
        let stale = (1..=250).find(|&round| {
            aio.write(&direct, &[round; LEN], 0);
            fs::read(&path).unwrap() != [round; LEN]
        });
        done.store(true, Ordering::Relaxed);
        stale
    });
    assert_eq!(stale, None);
    aio.write(&direct, &[255; LEN], libc::RWF_DSYNC);
    Volume::stop(daemon, rustix::process::Signal::KILL);
    volume.mount();
    assert!(fs::read(&path).unwrap() == [255; LEN]);
}
