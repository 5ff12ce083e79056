//! The examples of `docs/guide/fast-nodes.md`, but for the spinning down.

use super::machine;
use super::page::Procedure;

const PAGE: &str = "docs/guide/fast-nodes.md";

#[test]
fn a_quiet_pool_is_made_is_flushed_and_takes_new_fast_nodes() {
    let lab = machine::lab();
    lab.sh("mkdir /mnt/pool
        for disk in /disk{1..6} /ssd{1,2}; do mkdir $disk; mount -t tmpfs -o size=64m none $disk; done");
    let mut setup = Procedure::under(PAGE, "Setting it up");
    setup.run_next(&lab);
    lab.sh("gfrfs mount /srv/vol /mnt/pool; echo kept >/mnt/pool/a");
    Procedure::under(PAGE, "What is at risk until a flush").run_next(&lab);
    lab.sh("gfrfs umount /mnt/pool; rm -r /ssd?/gfr; gfrfs mount --accept-loss /srv/vol /mnt/pool");
    setup.run_next(&lab);
    assert!(setup.next_block()[0].starts_with("hdparm"));
    assert_eq!(lab.sh("cd /mnt/pool; grep -r ."), "a:kept");
}
