//! What has gone gives an error, and never looks empty.

use std::fs::{self, File};
use std::io::{ErrorKind, Read};

use crate::support::{Lab, MIB, Volume, wait_until};

/// Uses the directory `dir`, a copy of `files`, in several ways, and has `remove` take it away.
fn lose_while_in_use(lab: &Lab, dir: &str, remove: &str) {
    lab.sh(&format!("mkdir bound; mount --bind {dir} bound; ls -l bound; test ! -e bound/absent"));
    let mut file = File::open(lab.path(dir).join("large")).unwrap();
    file.read_exact(&mut [0; 100]).unwrap();
    let mut listing = fs::read_dir(lab.path(dir)).unwrap();
    listing.next().unwrap().unwrap();

    lab.sh(remove);
    let is_stale = |error: std::io::Error| error.kind() == ErrorKind::StaleNetworkFileHandle;
    wait_until("it has gone", || fs::read_dir(lab.path("bound")).is_err_and(is_stale));
    assert!(listing.find_map(Result::err).is_some_and(is_stale));
    wait_until("no cached name is left", || {
        ["large", "1", "absent"]
            .iter()
            .all(|name| fs::metadata(lab.path("bound").join(name)).is_err_and(is_stale))
    });
    // A reader has the file for as long as the writer's kernel does.
    wait_until("the file has gone", || file.metadata().is_err_and(is_stale));
    assert!(file.read_to_end(&mut Vec::new()).is_err());
    assert_ne!(lab.run("rsync -a --delete bound/ files").code, Some(0));
    assert_eq!(lab.sh("ls files | wc -l"), "2001");
}

fn volume_with_files(lab: &Lab) -> Volume<'_> {
    let volume = Volume::mounted(lab, "");
    lab.sh(&format!(
        "mkdir files reader; (cd files; seq 2000 | xargs touch; head -c {} /dev/urandom >large)
         cp -a files mnt; gfrfs snapshot create vol old; gfrfs mount -o ro vol reader",
        8 * MIB
    ));
    volume
}

#[test]
fn a_deleted_snapshot_gives_errors() {
    let lab = Lab::new();
    let _volume = volume_with_files(&lab);
    lose_while_in_use(&lab, "mnt/.snapshots/old/files", "gfrfs snapshot delete vol old");
}

#[test]
fn a_deleted_snapshot_gives_a_reader_errors() {
    let lab = Lab::new();
    let _volume = volume_with_files(&lab);
    lose_while_in_use(&lab, "reader/.snapshots/old/files", "gfrfs snapshot delete vol old");
}

#[test]
fn a_directory_that_the_writer_removes_gives_a_reader_errors() {
    let lab = Lab::new();
    let volume = volume_with_files(&lab);
    // So the writer keeps it, with no name and no entries.
    let _open = File::open(volume.path("files")).unwrap();
    lose_while_in_use(&lab, "reader/files", "rm -r mnt/files; sync mnt");
}
