//! The examples of `docs/guide/fast-nodes.md`, but for the spinning down.

use super::machine;
use super::page::Procedure;

const PAGE: &str = "docs/guide/fast-nodes.md";

#[test]
fn a_quiet_pool_is_made_loses_its_fast_nodes_and_takes_new_ones() {
    let lab = machine::lab();
    lab.sh("mkdir /mnt/pool /srv/gfrfs
        for disk in /mnt/disk{1..6} /mnt/ssd{1,2}; do mkdir $disk; mount -t tmpfs -o size=64m none $disk; done");
    let mut setup = Procedure::under(PAGE, "Setting it up");
    setup.run_next(&lab);
    lab.sh("gfrfs mount /srv/gfrfs/pool /mnt/pool; echo kept >/mnt/pool/a");
    let mut risk = Procedure::under(PAGE, "What is at risk until a flush");
    risk.run_next(&lab);
    lab.sh("echo lost >/mnt/pool/b; gfrfs umount /mnt/pool; rm -r /mnt/ssd?/gfrfs");
    risk.run_next(&lab);
    setup.run_next(&lab);
    assert!(setup.next_block()[0].starts_with("hdparm"));
    assert_eq!(lab.sh("cd /mnt/pool; grep -r ."), "a:kept");
}
