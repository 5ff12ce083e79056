//! Nodes that vanish, return, move, hang, or are not what they seem.

use std::fs::{self, File};
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{
    Lab, MIB, Volume, assert_noise, assert_same_tree, assert_tree, manifest, noise, write_noise,
};

/// Reads and writes, past the kernel's cache, for as long as `meanwhile` takes. Nothing may fail.
pub fn under_load(volume: &Volume, meanwhile: impl FnOnce()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for round in (0..).take_while(|&round| round == 0 || !stop.load(Ordering::Relaxed)) {
                let path = volume.path(format!("load{}", round % 4));
                let mut file = File::create(&path).unwrap();
                file.write_all(&noise(round, 400_000)).unwrap();
                file.sync_all().unwrap();
                rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
                assert_noise(path, round, 400_000);
                volume.sh(r#"dd if="$MNT/files/large" iflag=direct bs=1M status=none |
                    cmp - files/large"#);
                std::thread::sleep(Duration::from_millis(50));
            }
        });
        let _stop = Stop(&stop);
        meanwhile();
    });
}

#[test]
fn a_node_or_its_contents_are_deleted_under_load() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(4);
    under_load(&volume, || {
        volume.destroy_node(1);
        volume.wait_healthy();
        lab.run("rm -rf vol/node2/*");
        volume.wait_healthy();
    });
    let everything = manifest(volume.path(""));
    volume.remount_without(&[5, 6]);
    assert_tree(volume.path(""), &everything);
}

#[test]
fn each_node_is_lost_in_turn_and_inode_numbers_stay() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(4);
    let numbers = |dir| volume.sh(&format!("cd mnt/{dir}; find . -printf '%i %p\\n' | sort"));
    let before = numbers("files");
    lab.sh("mv mnt/files mnt/renamed; truncate -s 1T mnt/sparse
        dd if=files/large of=mnt/sparse bs=1M count=1 seek=9999 conv=notrunc,fsync status=none");
    for node in 1..=6 {
        volume.destroy_node(node);
        volume.wait_healthy();
    }
    volume.remount();
    assert_same_tree(lab.path("files"), volume.path("renamed"));
    assert_eq!(numbers("renamed"), before);
    lab.sh("cmp -n 1M -i 0:9999M files/large mnt/sparse");
    assert!(lab.size_of("vol/node1") < 4 * MIB);
}

#[test]
fn any_two_nodes_are_lost_at_once() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(2);
    for (a, b) in (1..=6).flat_map(|a| (1..a).map(move |b| (a, b))) {
        volume.umount();
        volume.destroy_node(a);
        volume.destroy_node(b);
        volume.mount();
        volume.assert_files();
        volume.sh("gfrfs repair vol");
    }
    assert_eq!(volume.run("gfrfs scrub vol --json").succeeds().json()["blocks_mended"], 0);
}

#[test]
fn three_nodes_leave_and_return_without_a_remount() {
    let lab = Lab::new();
    let volume = Volume::init(&lab, "", &[]).and_mount("patience=1");
    (0..44).for_each(|file| write_noise(volume.path(file.to_string()), file, 100_000));
    volume.remount();
    lab.sh("mkdir away; mv vol/node{1,2,3} away");
    volume.wait_for("it is unreadable", |status| status["state"] == "unreadable");
    let mut readable = 0;
    for file in 0..44 {
        match fs::read(volume.path(file.to_string())) {
            Ok(bytes) => {
                assert!(bytes == noise(file, 100_000));
                readable += 1;
            }
            Err(error) => assert_eq!(error.raw_os_error(), Some(libc::EIO)),
        }
    }
    assert!((20..44).contains(&readable), "{readable} files are readable");
    lab.run("gfrfs repair vol").fails(1, &["nodes"]);
    assert_eq!(lab.sh("ls -d vol/node*"), "vol/node4\nvol/node5\nvol/node6");

    lab.sh("mv away/* vol");
    volume.wait_healthy();
    (0..44).for_each(|file| assert_noise(volume.path(file.to_string()), file, 100_000));
    lab.sh("echo again >mnt/new; sync mnt/new");
}

#[test]
fn the_mount_point_of_an_absent_disk_stays_empty() {
    let lab = Lab::new();
    lab.ext4_disk("disk1", 64);
    lab.ext4_disk("disk2", 64);
    // One node is a disk's root, with its lost+found, and one a directory on a disk.
    let nodes = ["disk1", "disk2/gfr", "n3", "n4", "n5", "n6"].map(String::from);
    let volume = Volume::init(&lab, "-n 6", &nodes).and_mount("").filled(2);
    volume.umount();
    lab.sh("umount disk1");
    volume.mount();
    lab.sh("mkdir held; mount --bind disk2 held; umount -l disk2");
    let status = volume.wait_offline(&[1, 2]);
    assert_eq!((&status["state"], &status["can_lose"]), (&json!("degraded"), &json!(0)));
    lab.sh("cp -a files mnt/more; sync mnt/more");
    lab.run("gfrfs repair vol").fails(1, &["node 1", "node 2", "disk may be absent"]);
    assert_eq!(lab.sh("find disk1 disk2 -mindepth 1"), "");

    lab.sh("mount -o loop disk1.img disk1; mount --bind held disk2");
    volume.wait_healthy();
    volume.umount();
    lab.sh("rm -r n3 n4");
    volume.try_mount("ro").succeeds();
    assert_same_tree(lab.path("files"), volume.path("more"));
}

#[test]
fn swapping_moving_and_copying_need_no_rebuild() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(2);
    let assert_whole = |volume: &Volume| {
        let status = volume.wait_healthy();
        assert!(status["last_repair"].is_null(), "{status}");
        volume.assert_files();
    };
    lab.exchange("vol/node2", "vol/node5");
    assert_whole(&volume);
    volume.umount();
    lab.exchange("vol/node1", "vol/node4");
    lab.sh("mv vol moved");
    let moved = Volume::at(&lab, "moved").and_mount("");
    assert_whole(&moved);
    moved.umount();

    let original = manifest(lab.path("moved"));
    lab.sh("cp -a moved copy");
    let copy = Volume::at(&lab, "copy").and_mount("");
    assert_whole(&copy);
    lab.sh("rm -r copy.mnt/files");
    lab.delete_nodes("copy/node3");
    lab.sh("gfrfs repair copy; gfrfs umount copy.mnt");
    assert_tree(lab.path("moved"), &original);
}

#[test]
fn a_returning_node_gets_only_what_it_missed() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(30);
    volume.take_away(&[4]);
    volume.wait_offline(&[4]);
    write_noise(lab.path("new"), 1, MIB);
    lab.sh("for tree in files mnt/files; do
            rm $tree/plain; mv $tree/deep $tree/moved; cp -p new $tree/sizes/300000
            touch -r new $tree
        done");
    volume.remount();
    volume.bring_back(&[4]);
    let sent = volume.wait_healthy()["last_repair"]["bytes_written"].as_u64().unwrap();
    assert!((MIB / 4..MIB).contains(&sent), "{sent} bytes were sent");
    volume.remount_without(&[1, 2]);
    volume.assert_files();
}

#[test]
fn strangers_in_a_nodes_place_are_named_and_left_untouched() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(1);
    volume.umount();
    lab.sh("gfrfs init other; cp -a vol/node5 twin; cp -a files theirs");
    volume.mount();
    for (stranger, words) in
        [("other/node2", "another volume"), ("twin", "copy of node 5"), ("theirs", "other files")]
    {
        let before = manifest(lab.path(stranger));
        lab.exchange(stranger, "vol/node2");
        let named = |status: &Value| status["nodes"][1]["problem"].to_string().contains(words);
        volume.wait_for("the stranger is named", named);
        lab.sh("date >mnt/written; sync mnt/written");
        volume.remount();
        lab.run("gfrfs repair vol").fails(1, &["node 2", words]);
        volume.assert_files();
        lab.exchange(stranger, "vol/node2");
        assert_tree(lab.path(stranger), &before);
        volume.wait_healthy();
    }
}

#[test]
fn read_only_and_failing_disks_go_offline() {
    let lab = Lab::new();
    lab.disk("disk1", 256);
    let failing = lab.flaky_disk("real2", "disk2");
    let nodes = ["disk1/gfr", "disk2/gfr", "n3", "n4", "n5", "n6"].map(String::from);
    let volume = Volume::init(&lab, "", &nodes).and_mount("").filled(4);
    lab.when_not_busy("mount -o remount,ro disk1");
    failing.kill();
    under_load(&volume, || drop(volume.wait_offline(&[1, 2])));
    volume.remount();
    volume.assert_files();
    assert_eq!(Volume::nodes_in(&volume.status(), "offline"), [1, 2]);

    lab.sh("mount -o remount,rw disk1; umount -l disk2");
    lab.flaky_disk("real2", "disk2");
    volume.wait_healthy();
}

#[test]
fn a_hung_disk_goes_offline_and_is_taken_back() {
    let lab = Lab::new();
    let disk = lab.flaky_disk("real1", "disk1");
    let nodes = ["disk1/gfr", "n2", "n3", "n4", "n5", "n6"].map(String::from);
    let volume = Volume::init(&lab, "", &nodes).and_mount("").filled(4);
    disk.signal(Signal::STOP);
    under_load(&volume, || drop(volume.wait_offline(&[1])));
    // With a wait of 5 s for each of these, the test would miss its deadline.
    lab.sh("for n in $(seq 100); do echo $n >mnt/n; sync mnt/n; done; df mnt");
    disk.signal(Signal::CONT);
    volume.wait_healthy();
    volume.remount();
    volume.assert_files();
}

#[test]
fn writers_wait_in_bounded_memory_while_all_disks_pause() {
    let lab = Lab::new();
    lab.disk("real", 2048);
    let disk = lab.flaky_disk("real", "slow");
    let nodes: Vec<String> = (1..=6).map(|number| format!("slow/{number}")).collect();
    let volume = Volume::init(&lab, "", &nodes).and_mount("");
    write_noise(lab.path("piece"), 1, 4 * MIB);
    let stream = "for _ in $(seq 100); do cat piece; done";
    disk.signal(Signal::STOP);
    let mut writer = lab.spawn(&format!("{stream} >mnt/big; sync mnt/big"));
    std::thread::sleep(Duration::from_secs(15));
    assert!(writer.is_running(), "{}", writer.wait());
    disk.signal(Signal::CONT);
    writer.wait().succeeds();
    let peak = volume.memory("VmHWM");
    assert!(peak < 250 * MIB, "the daemon took {} MiB", peak / MIB);
    volume.wait_healthy();
    volume.remount();
    lab.sh(&format!("{stream} | cmp - mnt/big"));
}

#[test]
fn without_a_quorum_writers_wait_then_get_erofs_then_resume() {
    let lab = Lab::new();
    let volume = Volume::init(&lab, "", &[]).and_mount("patience=3").filled(1);
    let mut accepted = File::create(volume.path("accepted")).unwrap();
    accepted.write_all(&noise(1, MIB)).unwrap();
    drop(accepted);
    let began = Instant::now();
    volume.take_away(&[1, 2, 3, 4]);
    volume.wait_for("it cannot write", |status| status["writable"] == false);
    let error = fs::create_dir(volume.path("refused")).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EROFS));
    assert!(began.elapsed() >= Duration::from_secs(3));
    lab.sh("df mnt; ls -R mnt");

    volume.bring_back(&[1, 2, 3, 4]);
    volume.wait_healthy();
    lab.sh("mkdir mnt/resumed");
    volume.remount();
    assert_noise(volume.path("accepted"), 1, MIB);
    assert_eq!(lab.sh("ls mnt"), "accepted\nfiles\nresumed");
}

#[test]
fn a_short_outage_only_delays_writers() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "").filled(1);
    volume.take_away(&[1, 2, 3, 4]);
    volume.wait_for("it cannot write", |status| status["writable"] == false);
    let mut writer = lab.spawn("cp -a files mnt/more; sync mnt/more");
    std::thread::sleep(Duration::from_secs(1));
    assert!(writer.is_running(), "{}", writer.wait());
    volume.bring_back(&[1, 2, 3, 4]);
    writer.wait().succeeds();
    volume.remount();
    assert_same_tree(lab.path("files"), volume.path("more"));
}
