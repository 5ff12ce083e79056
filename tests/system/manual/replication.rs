//! `docs/guide/replication.md`, from nothing to a restored pool.

use super::machine::{self, mounted_pool};
use super::page::Procedure;
use crate::replication::ssh::sshd;

const PAGE: &str = "docs/guide/replication.md";

#[test]
fn a_copy_is_set_up_off_site_and_one_file_and_then_the_pool_come_back() {
    let lab = machine::lab();
    let _sshd = sshd(&lab);
    mounted_pool(&lab).sh("echo notes >/mnt/pool/notes.txt; gfrfs dataset create /mnt/pool photos");
    lab.sh("head -c 3M /dev/urandom >/mnt/pool/photos/a");
    let mut far_end = Procedure::under(PAGE, "The far end");
    far_end.run_next(&lab);
    let forced = far_end.next_block().remove(0);
    let key = lab.sh("cat key.pub");
    std::fs::write(lab.path("authorized"), forced.replace("ssh-ed25519 AAAA...", &key)).unwrap();
    lab.sh("sed 's|exec ssh|exec /usr/bin/ssh|' rsh >bin/ssh; chmod +x bin/ssh");
    lab.set_env("PATH", &format!("{}:{}", lab.path("bin").display(), lab.sh("echo $PATH")));
    Procedure::under(PAGE, "Every night").run_next(&lab)[1].prints("replica");

    let mut drill = Procedure::under(PAGE, "A drill");
    drill.run_next(&lab);
    assert_eq!(lab.sh("cat /srv/restored/home/notes.txt"), "notes");
    drill.run_next(&lab);
    lab.sh("mkdir /mnt/new; gfrfs mount /srv/new /mnt/new; diff -r /mnt/pool /mnt/new; touch /mnt/new/photos/b");
    let again = lab.run("gfrfs replicate /srv/new backup@box:/srv/copy --into home --json");
    assert!(again.succeeds().json()["bytes_sent"].as_u64() < Some(5000));
}
