//! The steps of `docs/guide/upgrading.md`, on a volume that release 0.1.0 wrote.

use super::machine;
use super::page::{Procedure, headings};
use crate::support::{assert_tree, manifest};

const PAGE: &str = "docs/guide/upgrading.md";

#[test]
fn only_a_mount_for_writing_converts_the_volume() {
    let lab = machine::lab();
    assert_eq!(headings(PAGE), ["Upgrading"]);
    lab.sh(r#"tar -C /srv -xf "$REPO/tests/fixtures/0.1.0-msr.tar.gz"; mkdir /mnt/pool
              gfrfs mount -o ro /srv/vol /mnt/pool"#);
    let files = manifest("/mnt/pool");
    let outcomes = Procedure::under(PAGE, "Upgrading").run_next(&lab);
    assert!(outcomes[1].to_string().contains("from format 1 to"), "{}", outcomes[1]);
    assert_tree("/mnt/pool", &files);
}
