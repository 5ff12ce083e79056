//! The trees that the soak copies into the volume.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use fastrand::Rng;

use crate::support::{Lab, MIB, manifest, noise, prose, write_noise};

pub struct Source {
    pub path: PathBuf,
    pub manifest: Vec<String>,
}

/// Trees from a few KiB, which ride in the journal, to several segments. They are in `outside`.
pub fn make(lab: &Lab, random: &mut Rng) -> Vec<Source> {
    let outside = lab.disk("outside", 256);
    let source = |largest: u64| {
        let path = outside.join(format!("source{largest}"));
        fs::create_dir_all(path.join("small")).unwrap();
        write_noise(path.join("large"), random.u64(..), random.u64(largest / 2..largest));
        for number in 0..random.u8(1..24) {
            let len = random.u64(..(largest / 16).min(70_000));
            write_noise(path.join(format!("small/{number}")), random.u64(..), len);
        }
        fs::write(path.join("prose"), prose(random.u64(..), largest / 4)).unwrap();
        let sparse = File::create(path.join("sparse")).unwrap();
        sparse.set_len(largest).unwrap();
        for _ in 0..3 {
            let bytes = noise(random.u64(..), largest / 32);
            sparse.write_all_at(&bytes, random.u64(..largest)).unwrap();
        }
        // tar keeps only whole seconds.
        lab.sh(&format!(
            "cd {path:?}; ln -s large symlink; chmod 640 large
             find . -exec touch -h -d @{} {{}} +",
            random.u32(1..1 << 30)
        ));
        Source { manifest: manifest(&path), path }
    };
    [8 << 10, 100_000, 400_000, MIB, 3 * MIB, 6 * MIB, 12 * MIB].map(source).into()
}
