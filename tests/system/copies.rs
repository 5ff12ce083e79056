//! Copies that share their data.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::support::{Lab, MIB, Volume, assert_noise, noise, wait_until, write_noise};

fn bytes(volume: &Volume, field: &str) -> u64 {
    volume.status()[field].as_u64().unwrap()
}

#[test]
fn cp_makes_ten_gibibytes_on_small_disks_and_restores_them_from_a_snapshot() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[64; 6]).and_mount("");
    write_noise(volume.path("0"), 1, 20 * MIB);
    volume.sh("cd mnt; for n in {1..9}; do cat $((n - 1)) $((n - 1)) >$n; done; cp 9 big; rm ?
               gfrfs snapshot create . kept; rm big; cp .snapshots/kept/big .
               gfrfs snapshot delete . kept");
    volume.remount();
    assert_eq!(bytes(&volume, "used_bytes"), 20 * MIB);
    let big = File::open(volume.path("big")).unwrap();
    assert_eq!(big.metadata().unwrap().len(), 10 << 30);
    let mut part = vec![0; 20 << 20];
    for piece in [0, 102, 204, 511] {
        big.read_exact_at(&mut part, piece * 20 * MIB).unwrap();
        assert!(part == noise(1, 20 * MIB), "piece {piece}");
    }
}

#[test]
fn either_copy_changes_or_goes_through_a_crash_and_cleaning() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[64; 6]).and_mount("");
    let mut first = noise(1, 3 * MIB);
    // None of this is on the nodes yet when it is copied. Each copy then keeps a part that the other
    // drops, and the rest dies, so that every segment is worth rewriting.
    fs::write(volume.path("first"), &first).unwrap();
    volume.sh("cd mnt; cp first second; cp first third; rm first
               for at in $(seq 0 256 2816); do
                   fallocate -p -o ${at}K -l 224K second; fallocate -p -o $((at + 32))K -l 224K third
               done; sync .");
    volume.crash();
    volume.mount();
    // A node has 4 of every 11 bytes: 1,117 KiB as they were written, and 279 of what is alive.
    // The cleaner leaves segments that are up to half dead.
    wait_until("the cleaner has rewritten them", || {
        lab.size_of("disk1/gfr/segments") < 2 * (290 << 10)
    });
    volume.remount();
    let mut second = first.clone();
    second.chunks_mut(256 << 10).for_each(|part| part[..224 << 10].fill(0));
    first.chunks_mut(256 << 10).for_each(|part| part[32 << 10..].fill(0));
    assert!(fs::read(volume.path("second")).unwrap() == second);
    assert!(fs::read(volume.path("third")).unwrap() == first);
}

#[test]
fn on_a_full_volume_a_copy_is_whole_or_fails() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[32; 6]).and_mount("");
    write_noise(volume.path("file"), 1, 8 * MIB);
    volume.fill_up("filler");
    volume.sh("truncate -s -2M mnt/filler");
    let outcome = volume
        .run("for n in $(seq 20); do cp mnt/file mnt/copy$n; done; cat /dev/urandom >>mnt/filler");
    outcome.fails(1, &["cat: write error: No space"]);
    let late = volume.run("cp mnt/file mnt/late");
    assert!(late.code == Some(0) || late.stderr.contains("No space"), "{late}");
    volume
        .run("dd if=/dev/urandom of=mnt/copy1 bs=1M count=8 conv=notrunc")
        .fails(1, &["No space"]);
    volume.sh("rm mnt/file");
    volume.remount();
    let made = (2..=20).map(|number| format!("copy{number}"));
    for name in made.chain((late.code == Some(0)).then(|| "late".into())) {
        assert_noise(volume.path(name), 1, 8 * MIB);
    }
}

#[test]
fn a_copy_has_the_holes_and_the_mapped_pages_of_a_file_in_many_pieces() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    lab.sh(r#"python3 - <<'END'
import mmap, os, subprocess
fd = os.open("mnt/file", os.O_RDWR | os.O_CREAT)
for piece in range(20000):
    os.pwrite(fd, b"%05d" % piece, piece * 7)
os.ftruncate(fd, 1 << 24)
mmap.mmap(fd, 0)[1 << 23 : (1 << 23) + 6] = b"mapped"
open("mnt/over", "wb").write(b"x" * (1 << 24))
out, done = os.open("mnt/over", os.O_WRONLY), 0
while copied := os.copy_file_range(fd, out, 1 << 30, done, done):
    done += copied
subprocess.run(["cp", "mnt/file", "mnt/copy"], check=True)
END
        cp mnt/file expected; rm mnt/file"#);
    volume.remount();
    lab.sh("grep -q mapped expected; cmp expected mnt/copy; cmp expected mnt/over");
    assert!(lab.sh("stat -c %b mnt/over").parse::<u64>().unwrap() < 1000);
}

#[test]
fn a_copy_to_a_synchronous_file_is_durable_when_it_returns() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    write_noise(volume.path("file"), 1, MIB);
    let pid = volume.pid();
    lab.sh(r#"python3 -c 'import os
os.copy_file_range(os.open("mnt/file", 0), os.open("mnt/copy", os.O_WRONLY | os.O_CREAT | os.O_DSYNC), 1 << 20)'"#);
    Volume::stop(pid, rustix::process::Signal::KILL);
    volume.mount();
    assert_noise(volume.path("copy"), 1, MIB);
}

#[test]
fn status_names_a_copy_of_a_damaged_file() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    write_noise(volume.path("file"), 1, 4 * MIB);
    volume.umount();
    lab.sh("for file in vol/node[1-4]/segments/*; do shred -x -n 1 $file; done");
    volume.mount();
    lab.run("gfrfs scrub vol").exits(1);
    assert_eq!(volume.status()["damaged_files"], serde_json::json!(["file"]));
    lab.sh("cp mnt/file mnt/copy");
    assert_eq!(volume.status()["damaged_files"], serde_json::json!(["copy", "file"]));
    lab.run("cat mnt/copy | wc -c").fails(1, &["Input/output error"]);
}

#[test]
fn a_copy_loses_no_store_to_the_rest_of_its_pages() {
    let lab = Lab::new();
    let _volume = Volume::mounted(&lab, "");
    let lost = lab.sh(r#"head -c 8K /dev/zero | tee mnt/from >mnt/to; python3 - <<'END'
import mmap, os
source, fd = os.open("mnt/from", 0), os.open("mnt/to", os.O_RDWR)
if not os.fork():
    for _ in range(300):
        os.copy_file_range(source, fd, 1000, 0, 3096)
        os.copy_file_range(source, fd, 1000, 0, 4096)
    os._exit(0)
words, count, lost = memoryview(mmap.mmap(fd, 0)).cast("Q"), 0, 0
while not os.waitpid(-1, os.WNOHANG)[0]:
    lost += words[0] != count or words[-1] != count
    words[0] = words[-1] = count = count + 1
print(lost, count > 0)
END"#);
    assert_eq!(lost, "0 True");
}
