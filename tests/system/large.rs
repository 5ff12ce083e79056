//! More segments than one folder should hold, or one listing.

use std::fs::File;
use std::io::{Read, Write};

use crate::support::{Lab, MIB, Volume, assert_noise, wait_until, write_noise};

const MEBIBYTES: u64 = 1500;

#[test]
fn many_segments_lie_in_small_folders_and_are_checked_after_the_mount() {
    let lab = Lab::new();
    lab.disk("disks", 1024);
    let (_server, url) = lab.serve("disks/served", "127.0.0.1:0");
    let nodes = ["disks/own".into(), url];
    let volume = Volume::init(&lab, "-n 2 -k 1 -d 1 --token-file token", &nodes);
    lab.sh("gfrfs set vol segment_size=64K");
    volume.mount();
    let lines = b"y\n".repeat(MIB as usize / 2);
    let mut file = File::create(volume.path("lines")).unwrap();
    (0..MEBIBYTES).for_each(|_| file.write_all(&lines).unwrap());
    drop(file);
    write_noise(volume.path("last"), 1, MIB);
    volume.umount();
    let counts = |node| {
        let each =
            lab.sh(&format!("find disks/{node}/segments -type f -printf '%h\n' | sort | uniq -c"));
        Vec::from_iter(
            each.lines()
                .map(|line| line.split_whitespace().next().unwrap().parse::<u64>().unwrap()),
        )
    };
    let before = counts("own");
    assert!(before.iter().sum::<u64>() > 22_000 && before.iter().all(|&count| count < 12_000));
    assert_eq!(counts("served"), before);

    // The journal says that both nodes have these, and only a listing shows otherwise. Those of `own` are
    // its oldest, since one of the newest there may have gone to a subfolder on the other node.
    lab.sh("rm -r \"$(ls -d disks/served/segments/??? | head -n 1)\"
            find disks/own/segments -maxdepth 1 -type f | sort | sed -n 1,50p | xargs rm");
    volume.mount();
    assert_noise(volume.path("last"), 1, MIB);
    volume.wait_for("both are checked", |it| {
        it["can_lose_verified"] == true && it["state"] == "healthy"
    });
    // In a subfolder, under the mount, and neither the oldest file nor the newest. No `status` prompts a check.
    for node in ["own", "served"] {
        let file =
            lab.sh(&format!("find disks/{node}/segments -mindepth 2 -type f | sort | sed -n 300p"));
        std::fs::remove_file(lab.path(&file)).unwrap();
        wait_until("the deleted file is back", || lab.path(&file).exists());
    }
    volume.wait_healthy();
    volume.umount();
    for node in ["own", "served"] {
        assert_eq!(counts(node).iter().sum::<u64>(), before.iter().sum::<u64>(), "{node}");
    }
    lab.sh("mv disks/own disks/away");
    volume.try_mount("ro").succeeds();
    let (mut file, mut found) = (File::open(volume.path("lines")).unwrap(), vec![0; lines.len()]);
    assert_eq!(file.metadata().unwrap().len(), MEBIBYTES * MIB);
    for mebibyte in 0..MEBIBYTES {
        file.read_exact(&mut found).unwrap();
        assert!(found == lines, "MiB {mebibyte} has other bytes");
    }
}
