//! The examples of `docs/guide/snapshots.md`, one after the other.

use super::machine::{self, mounted_pool};
use super::page::{Procedure, headings};

const PAGE: &str = "docs/guide/snapshots.md";

#[test]
fn from_top_to_bottom() {
    let lab = machine::lab();
    let tested = ["By hand", "Getting files back", "On a schedule", "The room that they take"];
    assert_eq!(headings(PAGE), tested);
    let [mut by_hand, mut back, mut schedule, mut room] =
        tested.map(|it| Procedure::under(PAGE, it));
    mounted_pool(&lab).sh("echo good >/mnt/pool/report.txt");
    by_hand.run_next(&lab)[1].prints("before-upgrade");
    lab.sh("echo bad | tee /mnt/pool/{report.txt,stray}");
    back.run_next(&lab)[0].prints("modified  report.txt\nadded     stray");
    assert_eq!(lab.sh("cat /mnt/pool/*"), "good\nbad");
    back.run_next(&lab);
    assert_eq!(lab.sh("cat /mnt/pool/*"), "good");
    schedule.run_next(&lab)[0].prints("took @GMT-");
    room.run_next(&lab)[0].prints("used by");
    assert_eq!(lab.sh("ls /mnt/pool/.snapshots | cut -c -5"), "@GMT-");
}
