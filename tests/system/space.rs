//! Full volumes, `df`, and space and memory in the long run.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use crate::support::{Lab, MIB, Volume, assert_noise, noise, wait_until, write_noise};

/// What `df` shows as available.
pub fn free(volume: &Volume) -> u64 {
    let space = rustix::fs::statvfs(volume.path("")).unwrap();
    space.f_bavail * space.f_frsize
}

/// Writes synced files of 1 MiB into `dir` until the volume is full, and returns how many.
pub fn fill(volume: &Volume, dir: &str) -> u64 {
    fs::create_dir(volume.path(dir)).unwrap();
    let write = |number: u64| {
        let mut file = File::create(volume.path(format!("{dir}/{number}")))?;
        file.write_all(&noise(number, MIB))?;
        file.sync_all()
    };
    let (files, error) = (0..).find_map(|number| Some((number, write(number).err()?))).unwrap();
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
    files
}

fn fill_empty_and_refill(volume: &Volume) {
    let promised = free(volume);
    let files = fill(volume, "first");
    let ratio = promised as f64 / (files * MIB) as f64;
    assert!((0.85..1.15).contains(&ratio), "df promised {promised} bytes, and {files} MiB fit");
    assert_eq!(volume.status()["state"], "healthy");
    volume.remount();
    (0..files).for_each(|file| assert_noise(volume.path(format!("first/{file}")), file, MIB));

    volume.sh("rm -r mnt/first");
    let again = fill(volume, "second");
    assert!(again * 10 >= files * 9, "{files} MiB fit at first, and then {again}");
}

#[test]
fn disks_of_unequal_size_fill_up() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "-n 6", &[64, 32, 48, 64, 40, 64]).and_mount("");
    assert_eq!(volume.status()["unused_bytes"], 120 * MIB);
    fill_empty_and_refill(&volume);
}

#[test]
fn one_disk_with_all_nodes_fills_up() {
    let lab = Lab::new();
    lab.ext4_disk("vol", 200);
    let volume = Volume::mounted(&lab, "");
    assert!(volume.status()["warnings"].to_string().contains("share a filesystem"));
    fill_empty_and_refill(&volume);
}

#[test]
fn a_writer_that_never_syncs_or_closes_learns_that_the_volume_is_full() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[16; 6]).and_mount("");
    write_noise(volume.path("ballast"), 1, 10 * MIB);
    let (mut file, piece) = (File::create(volume.path("endless")).unwrap(), noise(2, MIB));
    let failure = (0..64).find_map(|pieces| Some((pieces, file.write_all(&piece).err()?)));
    let (pieces, error) = failure.expect("64 MiB went into 40 MiB");
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
    // Whatever was accepted has room.
    file.sync_all().unwrap();
    assert!(fs::read(volume.path("endless")).unwrap().starts_with(&piece.repeat(pieces)));
    lab.sh("rm mnt/ballast");
    wait_until("the room is seen", || free(&volume) > 5 * MIB);
    file.write_all(&piece).and_then(|()| file.sync_all()).unwrap();
}

#[test]
fn a_read_only_node_does_not_use_up_the_volume() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[16; 6]).and_mount("").filled(1);
    lab.when_not_busy("mount -o remount,ro disk1");
    lab.sh("for _ in $(seq 12); do dd if=/dev/zero of=mnt/file bs=1M count=8 conv=fsync; done");
    assert_eq!(Volume::nodes_in(&volume.status(), "offline"), [1]);
}

#[test]
fn holes_between_small_files_are_used_again() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[16; 6]).and_mount("");
    let write = |number: u64| -> std::io::Result<()> {
        let mut file = File::create(volume.path(number.to_string()))?;
        file.write_all(&noise(number, 50_000))?;
        file.sync_all()
    };
    let full = (0..).find(|&number| write(number).is_err()).unwrap();
    (0..full).step_by(2).for_each(|n| fs::remove_file(volume.path(n.to_string())).unwrap());
    let end = (full..).find(|&number| write(number).is_err()).unwrap();
    assert!((end - full) * 10 >= full * 4, "{full} files fit, and {} in half of that", end - full);
    volume.remount();
    for number in (1..full).step_by(2).chain(full..end) {
        assert_noise(volume.path(number.to_string()), number, 50_000);
    }
}

#[test]
fn a_disk_that_someone_else_fills_loses_nothing() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[32; 6]).and_mount("").filled(4);
    lab.run("cat /dev/zero >disk2/theirs").fails(1, &["No space"]);
    lab.run("dd if=files/large of=mnt/more conv=fsync bs=1M");
    volume.remount();
    volume.assert_files();
    lab.sh("rm -f mnt/more disk2/theirs");
    volume.wait_healthy();
    wait_until("the room is seen", || free(&volume) > 20 * MIB);
    lab.sh("dd if=files/large of=mnt/more conv=fsync bs=1M");
}

#[test]
fn a_disk_with_no_room_even_for_its_fence_is_freed_of_deleted_data() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[32; 6]).and_mount("");
    write_noise(volume.path("doomed"), 1, 30 * MIB);
    volume.umount();
    lab.run("rm -r disk2/gfr/gfrfs-reserve; cat /dev/zero >disk2/theirs").fails(1, &["No space"]);
    volume.mount();
    assert_eq!(Volume::nodes_in(&volume.status(), "offline"), [2]);
    lab.sh("rm mnt/doomed");
    volume.wait_healthy();
}

#[test]
fn overwriting_at_random_levels_off() {
    const SIZE: u64 = 16 * MIB;
    const STEP: u64 = 16 << 10;
    let lab = Lab::new();
    // The disks have room for less than a quarter of what is written.
    let volume = Volume::on_disks(&lab, "", &[32; 6]).and_mount("");
    let (mut model, mut random) = (noise(0, SIZE), fastrand::Rng::with_seed(1));
    let file = File::create(volume.path("file")).unwrap();
    file.write_all_at(&model, 0).unwrap();
    let mut memory = Vec::new();
    for _ in 0..20 {
        for write in 0..SIZE / STEP {
            let at = random.u64(..SIZE - STEP);
            let part = &mut model[at as usize..][..STEP as usize];
            random.fill(part);
            file.write_all_at(part, at).unwrap();
            if write % 64 == 63 {
                file.sync_data().unwrap();
            }
        }
        memory.push(volume.memory("VmHWM") / MIB);
    }
    drop(file);
    assert!(memory[19] <= memory[9] * 5 / 4 + 16, "peak memory in MiB: {memory:?}");
    volume.remount();
    assert!(fs::read(volume.path("file")).unwrap() == model);
}

#[test]
fn creating_and_deleting_files_levels_off() {
    let files = std::env::var("GFRFS_MANY_FILES").map_or(20_000, |files| files.parse().unwrap());
    let lab = Lab::with_deadline(300.max(files / 100));
    // Small nodes keep short journals, so that each round sees several checkpoints.
    let volume = Volume::on_disks(&lab, "", &[files / 400; 6]).and_mount("");
    let (mut memory, mut stored) = (Vec::new(), Vec::new());
    for _ in 0..5 {
        let names = || (0..files).map(|number| volume.path(format!("file-{number}")));
        names().for_each(|path| drop(File::create(path).unwrap()));
        lab.sh("sync mnt");
        stored.push(lab.size_of("disk1"));
        names().for_each(|path| fs::remove_file(path).unwrap());
        memory.push(volume.memory("VmHWM"));
    }
    eprintln!("bytes on a node {stored:?}, peak memory {memory:?}");
    assert!(stored[4] <= stored[0].max(stored[1]) * 2, "bytes on a node: {stored:?}");
    assert!(memory[4] <= memory[1] * 5 / 4 + 8 * MIB, "peak memory: {memory:?}");
    volume.remount();
    wait_until("the nodes are almost empty", || lab.size_of("disk1") < stored[0] / 2);
}
