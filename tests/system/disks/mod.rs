//! What real disks do: bad sectors, dropping out, hanging, sleeping, and being shared.

mod batches;
mod crowding;
mod dropouts;
mod filling;
mod journals;
mod losses;
mod reports;
mod sectors;
mod shares;
mod slowness;

use std::fs::{self, File};
use std::io::{BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use crate::support::{Disk, Filesystem, Lab, Volume, edit, noise};

/// `disk1`, ..., as small as `filesystem` allows with room for a test.
fn disks(lab: &Lab, filesystem: Filesystem, count: usize) -> Vec<Disk<'_>> {
    let mib = if filesystem == Filesystem::Xfs { 300 } else { 100 };
    (1..=count).map(|number| lab.real_disk(&format!("disk{number}"), filesystem, mib)).collect()
}

/// Where the nodes of a volume are.
#[derive(Clone, Copy, PartialEq)]
enum Reached {
    Directly,
    ThroughServers,
}

/// Makes `vol` on `disk1/gfr`, ..., with every segment on all of them. The servers run until the test ends.
fn volume(lab: &Lab, count: usize, reached: Reached) -> Volume<'_> {
    let paths = (1..=count).map(|number| format!("disk{number}/gfr"));
    if reached == Reached::Directly {
        return Volume::init(lab, &format!("-n {count}"), &paths.collect::<Vec<_>>());
    }
    let urls: Vec<String> = paths.map(|path| lab.serve(&path, "127.0.0.1:0").1).collect();
    Volume::init(lab, &format!("-n {count} --token-file token"), &urls)
}

/// Makes sectors of files on a btrfs give `EIO`, as bad ones do. It answers so for data that has
/// changed behind its back, so each gets a mark to be found by in the image.
fn spoil_sectors(lab: &Lab, disk: &Disk, sectors: &[(PathBuf, usize)]) {
    lab.sh(&format!("mount -o remount,max_inline=0 {}", disk.name));
    let marks: Vec<Vec<u8>> = sectors.iter().map(|_| noise(fastrand::u64(..), 16)).collect();
    for ((path, sector), mark) in sectors.iter().zip(&marks) {
        edit(path, |bytes| bytes[sector * 4096..][..16].copy_from_slice(mark));
    }
    disk.unmount();
    let image = lab.path(format!("{}.img", disk.name));
    let image = File::options().read(true).write(true).open(image).unwrap();
    let (mut reader, mut sector) = (BufReader::with_capacity(1 << 20, &image), [0; 4096]);
    for at in (0..image.metadata().unwrap().len()).step_by(sector.len()) {
        reader.read_exact(&mut sector).unwrap();
        if marks.iter().any(|mark| sector.starts_with(mark)) {
            image.write_all_at(&[sector[0] ^ 1], at).unwrap();
        }
    }
    disk.mount();
    for (path, _) in sectors {
        assert_eq!(fs::read(path).unwrap_err().raw_os_error(), Some(libc::EIO));
    }
}

fn damaged_files(volume: &Volume) -> Vec<String> {
    let report = volume.run("gfrfs scrub vol --json").json();
    serde_json::from_value(report["damaged_files"].clone()).unwrap()
}
