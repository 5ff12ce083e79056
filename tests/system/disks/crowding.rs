//! Disks that other programs, a second volume or the volume's own metadata have filled.

use super::{Reached, volume};
use crate::support::{
    Filesystem, Lab, MIB, Volume, assert_noise, each_node, wait_until, write_noise,
};

/// Takes every free block of `disk1` to `diskCOUNT`, down to the last small file.
fn crowd(lab: &Lab, count: usize) {
    lab.sh(&format!(
        "for disk in disk{{1..{count}}}; do
             ! cat /dev/zero >$disk/theirs 2>/dev/null; sync -f $disk
             for n in $(seq 3000); do head -c 4096 /dev/zero >$disk/theirs$n || break; done 2>/dev/null
         done"
    ));
}

/// Others fill the disks while data is in memory, and again between the mounts.
fn lands_mounts_and_deletes(lab: &Lab, volume: &Volume, count: usize) {
    write_noise(volume.path("old"), 1, 12 * MIB);
    volume.sh("sync mnt");
    crowd(lab, count);
    let accepted = volume.sh("head -c 30M /dev/urandom >source; ! cp source mnt/new 2>complaint
         grep -q 'No space' complaint; sync mnt; stat -c %s mnt/new || echo 0");
    let status = volume.status();
    assert!(status["state"] == "healthy" && status["writable"] == true, "{status}");
    assert!(status["warnings"].to_string().contains("full"), "{status}");
    volume.crash();
    lab.sh("rm -f disk*/theirs?*");
    crowd(lab, count);
    volume.mount();
    assert_eq!(volume.status()["state"], "healthy");
    assert_noise(volume.path("old"), 1, 12 * MIB);
    if accepted != "0" {
        volume.sh(&format!("cmp -n {accepted} source mnt/new"));
    }
    volume.sh("rm mnt/*; sync mnt");
    wait_until("the room can be used again", || {
        volume.run("head -c 4M source >mnt/again; sync mnt/again").code == Some(0)
    });
    assert_eq!(each_node(&volume.status(), "failures"), vec![0; count]);
    volume.umount();
}

#[test]
fn on_ext4_xfs_and_btrfs_a_volume_outlives_disks_that_others_fill() {
    let lab = Lab::new();
    lab.real_disk("disk1", Filesystem::Ext4, 64);
    lab.real_disk("disk2", Filesystem::Xfs, 300);
    // As on a disk of real size, its metadata has room of its own.
    lab.sh("mkdir disk3; truncate -s 256M disk3.img; mkfs.btrfs -q disk3.img; mount -o loop disk3.img disk3");
    lands_mounts_and_deletes(&lab, &volume(&lab, 3, Reached::Directly).and_mount(""), 3);
}

#[test]
fn it_does_so_behind_servers_too() {
    let lab = Lab::new();
    lab.isolate_network();
    (1..=3).for_each(|number| drop(lab.disk(&format!("disk{number}"), 48)));
    lands_mounts_and_deletes(&lab, &volume(&lab, 3, Reached::ThroughServers).and_mount(""), 3);
}

#[test]
fn it_does_so_on_a_filesystem_without_fallocate() {
    let lab = Lab::new();
    let _disks = [1, 2, 3].map(|number| {
        lab.disk(&format!("real{number}"), 48);
        lab.flaky_disk(&format!("real{number}"), &format!("disk{number}"))
    });
    lands_mounts_and_deletes(&lab, &volume(&lab, 3, Reached::Directly).and_mount(""), 3);
}

#[test]
fn cleaning_beside_a_program_that_keeps_trying_leaves_the_means_to_mount_and_delete() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[32; 6]).and_mount("");
    (0..300).for_each(|number| write_noise(volume.path(number.to_string()), number, 100 << 10));
    volume.sh("sync mnt");
    let rival = lab.spawn(
        "while [ ! -e stop ]; do
             for disk in disk?; do cat /dev/zero >>$disk/theirs 2>/dev/null || true; done
         done",
    );
    wait_until("the disks are full", || volume.status()["free_bytes"] == 0);
    for round in 0..4 {
        volume.sh(&format!("rm $(seq -f mnt/%g {round} 6 299); sync mnt"));
        volume.run("head -c 1M /dev/urandom >>mnt/more");
    }
    lab.sh("touch stop");
    rival.wait().succeeds();
    volume.remount();
    assert_noise(volume.path("5"), 5, 100 << 10);
    volume.sh("rm mnt/*; sync mnt");
    volume.wait_healthy();
}

#[test]
fn a_node_works_with_a_file_in_the_place_of_its_reserve() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[48; 3]);
    lab.sh("rm -r disk[12]/gfr/gfrfs-reserve; touch disk1/gfr/gfrfs-reserve; mkdir -p disk2/gfr/gfrfs-reserve/0");
    let volume = volume.and_mount("").filled(1);
    assert_eq!(each_node(&volume.status(), "failures"), [0; 3]);
}

#[test]
fn a_reserve_that_is_deleted_is_taken_again() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[48; 3]).and_mount("");
    let held = || lab.run("du -sk disk2/gfr/gfrfs-reserve | cut -f1").stdout.trim().parse::<u64>();
    let before = held().unwrap();
    assert!(before > 2000, "{before} KiB");
    lab.sh("rm -r disk2/gfr/gfrfs-reserve");
    wait_until("it is back", || held().is_ok_and(|now| now >= before * 9 / 10));
    assert_eq!(volume.status()["state"], "healthy");
}

#[test]
fn others_take_the_last_inodes() {
    let lab = Lab::new();
    lab.sh("for disk in disk{1..3}; do mkdir $disk; mount -t tmpfs -o size=48m,nr_inodes=300 disk $disk; done");
    let volume = volume(&lab, 3, Reached::Directly).and_mount("");
    write_noise(volume.path("old"), 1, 12 * MIB);
    lab.sh("for disk in disk{1..3}; do ! touch $disk/theirs{1..300} 2>/dev/null; done");
    volume.remount();
    assert_noise(volume.path("old"), 1, 12 * MIB);
    assert!(volume.status()["warnings"].to_string().contains("inodes"));
    volume.sh("rm mnt/old; sync mnt");
    wait_until("the nodes are empty", || lab.size_of("disk1/gfr") < MIB);
    assert_eq!(volume.status()["state"], "healthy");
}

#[test]
fn a_node_that_has_no_room_for_what_it_missed_stays_online_and_says_why() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[32; 6]).and_mount("");
    volume.umount();
    lab.sh("mv disk2/gfr disk2/away; touch disk2/gfr");
    volume.mount();
    write_noise(volume.path("file"), 1, 20 * MIB);
    lab.sh("sync mnt; ! cat /dev/zero >disk2/theirs; rm disk2/gfr; mv disk2/away disk2/gfr");
    let status = volume.wait_for("node 2 is full", |status| {
        status["problems"].to_string().contains("the disk of node 2 is full")
    });
    assert!(status["state"] == "degraded" && status["next"].is_null(), "{status}");
    assert!(Volume::nodes_in(&status, "offline").is_empty(), "{status}");
    lab.run("gfrfs repair vol").fails(1, &["the disk of node 2 is full"]);
    lab.sh("rm disk2/theirs");
    volume.wait_healthy();
}

#[test]
fn two_volumes_that_fill_the_same_disks_keep_what_they_accepted() {
    let lab = Lab::new();
    (1..=6).for_each(|number| drop(lab.disk(&format!("disk{number}"), 32)));
    lab.sh(
        "for v in a b; do mkdir $v.mnt; gfrfs init $v disk{1..6}/$v; gfrfs mount $v $v.mnt; done
         head -c 1M /dev/urandom >source
         for v in a b; do
             (for n in $(seq 200); do cp source $v.mnt/$n 2>$v.error || break; echo $n >>$v.list; done) &
         done; wait
         for v in a b; do grep -q 'No space' $v.error; gfrfs umount $v.mnt; done
         for v in a b; do
             gfrfs mount $v $v.mnt; gfrfs status $v
             for n in $(cat $v.list); do cmp source $v.mnt/$n; done
         done
         for v in a b; do rm $v.mnt/*; gfrfs umount $v.mnt; done",
    );
}

#[test]
fn pages_that_snapshots_copy_end_in_a_refusal_and_snapshots_can_still_be_deleted() {
    let lab = Lab::new();
    let volume = Volume::on_disks(&lab, "", &[16; 6]).and_mount("");
    let path = |number: u64| volume.path(number.to_string());
    for number in 0..1000 {
        std::fs::write(path(number), "").unwrap();
        let value = crate::support::noise(number, 256);
        rustix::fs::setxattr(path(number), "user.a", &value, rustix::fs::XattrFlags::empty())
            .unwrap();
    }
    volume.remount();
    volume.sh(
        "! cat /dev/urandom >mnt/large 2>/dev/null; truncate -s -2M mnt/large
         for round in $(seq 100); do
             gfrfs snapshot create vol $round && touch $(seq -f mnt/%g $((round % 20)) 20 999) || break
         done 2>complaint
         grep -qE 'No space|is full' complaint",
    );
    assert_eq!(volume.status()["state"], "healthy");
    volume.crash();
    volume.mount();
    volume.sh("for name in $(ls mnt/.snapshots); do gfrfs snapshot delete vol $name; done
         rm mnt/*; head -c 20M /dev/urandom >mnt/again; sync mnt");
    assert_eq!(each_node(&volume.status(), "failures"), [0; 6]);
}

#[test]
fn a_filesystem_that_reports_no_size_is_not_full() {
    let lab = Lab::new();
    lab.sh("mkdir vol; mount -t ramfs disk vol");
    let volume = Volume::mounted(&lab, "").filled(4);
    volume.assert_files();
    assert!(!volume.status()["warnings"].to_string().contains("full"));
}

#[test]
fn a_quota_that_statfs_does_not_show_fills_the_volume_until_files_are_deleted() {
    let lab = Lab::new();
    lab.sh(
        "for disk in disk{1..3}; do
             mkdir $disk; truncate -s 300M $disk.img; mkfs.btrfs -q $disk.img; mount -o loop $disk.img $disk
             btrfs quota enable $disk; btrfs subvolume create $disk/gfr; btrfs qgroup limit 36M $disk/gfr
         done",
    );
    let volume = volume(&lab, 3, Reached::Directly).and_mount("");
    let promised = volume.status()["free_bytes"].as_u64().unwrap();
    let accepted = volume.sh("head -c 60M /dev/urandom >source; ! cp source mnt/file 2>complaint
         grep -q 'No space' complaint; sync mnt; stat -c %s mnt/file");
    assert!(accepted.parse::<u64>().unwrap() < promised / 2, "{accepted} of {promised}");
    let status = volume.status();
    assert!(
        status["state"] == "healthy" && status["warnings"].to_string().contains("quota"),
        "{status}"
    );
    volume.remount();
    volume.sh(&format!("cmp -n {accepted} source mnt/file; rm mnt/file"));
    volume.sh("head -c 10M source >mnt/again; sync mnt/again");
}

/// Here a segment is far smaller than one `write`, and the reserve covers only two.
#[test]
fn one_large_write_cannot_use_up_the_reserve_of_tiny_disks() {
    let lab = Lab::new();
    (1..=2).for_each(|number| drop(lab.disk(&format!("disk{number}"), 12)));
    let volume = volume(&lab, 2, Reached::Directly).and_mount("");
    // Deleting the file is to free room, so it must not compress.
    write_noise(lab.path("old"), 1, MIB);
    volume.sh("head -c 1M /dev/urandom >source; cp old mnt/file; sync mnt");
    // Free space is worked out here, and not again before the large write.
    volume.sh("exec 3>>mnt/other; echo >&3
         for disk in disk1 disk2; do ! cat /dev/zero >$disk/theirs 2>/dev/null; done
         ! dd if=source of=mnt/file bs=1M conv=notrunc 2>complaint; sync mnt");
    let written: u64 =
        volume.sh("grep -oE '^[0-9]+ bytes' complaint | tr -dc 0-9").parse().unwrap();
    assert!(written < MIB, "{written}");
    let check = format!(
        "grep -q 'No space' complaint
         cmp mnt/file <(head -c {written} source; tail -c {} old)",
        MIB - written
    );
    volume.sh(&check);
    volume.remount();
    volume.sh(&check);
    volume.sh("rm mnt/*; sync mnt");
    wait_until("the room can be used again", || {
        volume.run("head -c 200K source >mnt/again; sync mnt/again").code == Some(0)
    });
    assert_eq!(each_node(&volume.status(), "failures"), [0, 0]);
    volume.umount();
}
