//! The examples of `docs/guide/snapshots.md`, one after the other.

use super::machine::{self, mounted_pool};
use super::page::{Procedure, headings};
use crate::support::{MIB, assert_noise, write_noise};

const PAGE: &str = "docs/guide/snapshots.md";

#[test]
fn from_top_to_bottom() {
    let lab = machine::lab();
    let tested = [
        "By hand",
        "Restoring a file",
        "Restoring a folder",
        "Restoring the whole volume",
        "On a schedule",
        "Freeing space",
    ];
    assert_eq!(headings(PAGE), tested);
    let [mut by_hand, mut file, mut folder, mut whole, mut schedule, mut room] =
        tested.map(|it| Procedure::under(PAGE, it));
    let volume = mounted_pool(&lab);
    lab.sh("echo good >/mnt/pool/report.txt; mkdir /mnt/pool/photos");
    write_noise(volume.path("photos/cat.jpg"), 1, 4 * MIB);
    by_hand.run_next(&lab)[1].prints("before-upgrade");
    lab.sh("echo bad | tee /mnt/pool/{report.txt,stray}");
    file.run_next(&lab)[0].prints("modified  report.txt\nadded     stray");
    assert_eq!(lab.sh("cat /mnt/pool/{report.txt,stray}"), "good\nbad");

    lab.sh("rm /mnt/pool/photos/cat.jpg");
    folder.run_next(&lab);
    volume.remount();
    assert_noise(volume.path("photos/cat.jpg"), 1, 4 * MIB);
    let used = volume.status()["used_bytes"].as_u64().unwrap();
    assert!(used < 5 * MIB, "the copy shares no data: {used} bytes are used");

    whole.run_next(&lab);
    assert_eq!(lab.sh("ls /mnt/pool; cat /mnt/pool/report.txt"), "photos\nreport.txt\ngood");
    schedule.run_next(&lab)[0].prints("took @GMT-");
    let outcomes = room.run_next(&lab);
    outcomes[0].prints("used by");
    outcomes[1].prints("would free");
    assert_eq!(lab.sh("ls /mnt/pool/.snapshots | cut -c -5"), "@GMT-\nbefor");
}
