//! Nodes on a share that two machines mount, where a lock holds on each machine alone.

use crate::support::{Lab, Volume, wait_until};

#[test]
fn a_second_writer_on_a_share_fences_the_first_and_has_all_that_it_synced() {
    let lab = Lab::new();
    lab.disk("share", 128);
    let _mounts = ["one", "two"].map(|name| lab.flaky_disk("share", name));
    lab.sh("gfrfs init vol one/{1..6}; gfrfs attach other two/{1..6}");
    let (first, second) = (Volume::at(&lab, "vol"), Volume::at(&lab, "other"));
    first.try_mount("patience=1").succeeds();
    let writing = lab.spawn(
        "i=0; while echo $i | dd of=mnt/$i conv=fsync status=none; do echo $i; i=$((i + 1)); done",
    );
    wait_until("the first is writing", || writing.stdout().lines().count() > 20);
    // Slow syncs widen every gap between the second writer's steps.
    let _daemon = lab.spawn(
        "strace -f --seccomp-bpf -o /dev/null -e trace=fsync,fdatasync \
         -e inject=fsync,fdatasync:delay_enter=50ms gfrfs mount -f other other.mnt",
    );
    let synced = writing.wait().stdout;
    wait_until("the second has mounted", || lab.is_mounted("other.mnt"));
    for name in synced.lines() {
        assert_eq!(std::fs::read_to_string(second.path(name)).unwrap().trim(), name);
    }
    lab.sh("echo later >other.mnt/later; sync other.mnt/later");
    assert_eq!(first.status()["writable"], false);
    second.wait_healthy();
}
