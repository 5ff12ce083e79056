//! `docs/guide/moving-in.md`, on real disks.

use super::machine::{self, new_disk};
use super::page::Procedure;

#[test]
fn the_files_of_six_disks_become_one_pool_that_attach_finds_by_the_mount_points() {
    let lab = machine::lab();
    let _disks = Vec::from_iter((1..=6).map(|number| new_disk(&lab, number)));
    lab.sh("for n in $(seq 6); do mkdir /disk$n/films; head -c 9M /dev/urandom >/disk$n/films/$n; done
        (cd /disk1; md5sum /disk?/films/* | sed 's|/disk./||') >/srv/sums; echo parity >/disk6/snapraid.parity");
    Procedure::under("docs/guide/moving-in.md", "From mergerfs, SnapRAID or Unraid").run_next(&lab)
        [1]
    .prints("it fits: 6 files");
    assert_eq!(lab.sh("find /disk?/ -name gfr -prune -o -type f -print"), "/disk6/snapraid.parity");
    lab.sh("rm -r /srv/vol /disk{1,2}/gfr; gfrfs attach /srv/vol /disk{1..6}; mkdir /mnt/pool
        gfrfs mount -o ro /srv/vol /mnt/pool; (cd /mnt/pool; md5sum --quiet -c /srv/sums); gfrfs umount /mnt/pool");
}
