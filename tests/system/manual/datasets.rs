//! The examples of `docs/guide/datasets.md` that need no server.

use super::machine::{self, mounted_pool};
use super::page::{Procedure, headings};

pub const PAGE: &str = "docs/guide/datasets.md";

#[test]
fn a_bad_upgrade_is_undone() {
    let lab = machine::lab();
    assert_eq!(headings(PAGE), ["A home for each user", "Undoing a bad upgrade", "Settings"]);
    mounted_pool(&lab).sh("mkdir -p /mnt/pool/apps/wiki; echo good >/mnt/pool/apps/wiki/pages");
    let mut upgrade = Procedure::under(PAGE, "Undoing a bad upgrade");
    upgrade.run_next(&lab);
    upgrade.run_next(&lab);
    lab.sh("echo bad >/mnt/pool/apps/wiki/pages");
    upgrade.run_next(&lab)[0].prints("before-restore-");
    assert_eq!(lab.sh("cd /mnt/pool; grep -r ."), "apps/wiki/pages:good");
    Procedure::under(PAGE, "Settings").run_next(&lab)[1].prints("compress=zstd-9\nquota=20G");
}
