//! Pools of unequal disks: what they hold, growing and shrinking, healing, and domains.

mod absence;
mod auto;
mod capacity;
mod domains;
mod growing;
mod healing;

use serde_json::Value;

use crate::space::free;
use crate::support::{Lab, MIB, Volume, assert_noise, write_noise};

/// A mounted pool on `disk1`, ..., with files `0`, ... of 1 MiB.
struct Pool<'a> {
    volume: Volume<'a>,
    files: u64,
}

impl<'a> Pool<'a> {
    /// It is filled to `percent`.
    fn new(lab: &'a Lab, args: &str, sizes: &[u64], percent: u64) -> Pool<'a> {
        let volume = Volume::on_disks(lab, args, sizes).and_mount("");
        let files = free(&volume) * percent / 100 / MIB;
        (0..files).for_each(|file| write_noise(volume.path(file.to_string()), file, MIB));
        volume.remount();
        Pool { volume, files }
    }

    fn number(&self, field: &str) -> u64 {
        self.volume.status()[field].as_u64().unwrap()
    }

    fn stored(&self, number: u64) -> u64 {
        node(&self.volume.status(), number)["stored_bytes"].as_u64().unwrap()
    }

    /// The names of all segments, on whichever disks. Moving changes none, and recoding all.
    fn segments(&self) -> String {
        self.volume.sh("find disk*/gfr/segments -type f -printf '%f\\n' | sort -u")
    }

    /// Leaves an empty mount point in the place of each disk.
    fn unplug(&self, numbers: &[u64]) {
        for number in numbers {
            self.volume.sh(&format!("mkdir -p out{number}; mount --bind disk{number} out{number}; umount -l disk{number}"));
        }
    }

    fn plug_in(&self, numbers: &[u64]) {
        for number in numbers {
            self.volume.sh(&format!("mount --bind out{number} disk{number}; umount out{number}"));
        }
    }

    #[track_caller]
    fn assert_files(&self) {
        (0..self.files)
            .for_each(|file| assert_noise(self.volume.path(file.to_string()), file, MIB));
    }

    /// Every file can be read without these disks.
    #[track_caller]
    fn assert_survives(&self, numbers: &[u64]) {
        self.volume.umount();
        self.unplug(numbers);
        self.volume.try_mount("ro").succeeds();
        self.assert_files();
        self.volume.umount();
        self.plug_in(numbers);
        self.volume.mount();
    }
}

fn node(status: &Value, number: u64) -> &Value {
    status["nodes"].as_array().unwrap().iter().find(|node| node["number"] == number).unwrap()
}

/// The sum of a report's bytes by node.
fn sum(by_node: &Value) -> u64 {
    by_node.as_object().unwrap().values().map(|bytes| bytes.as_u64().unwrap()).sum()
}
