//! Programs that get signals while they wait for nodes.

use std::fs;

use rustix::process::Signal;

use super::{begin_outage, end_outage};
use crate::support::{Job, Lab, MIB, Volume, assert_noise, wait_until, write_noise};

/// Starts a Perl script that has `mnt/file` open as `F`, and returns once it waits in `call`.
fn waiting_in(lab: &Lab, call: libc::c_long, script: &str) -> Job {
    let job = lab.spawn(&format!(
        "exec perl -MIO::Handle -e 'open F, q(+<mnt/file); syswrite STDOUT, 1; {script}'"
    ));
    let is_in = || {
        fs::read_to_string(format!("/proc/{}/syscall", job.pid()))
            .unwrap()
            .starts_with(&format!("{call} "))
    };
    wait_until("the program waits", || !job.stdout().is_empty() && is_in());
    // The daemon takes requests in order, so it then has that one.
    lab.sh("stat -f mnt");
    job
}

#[test]
fn a_program_can_be_killed_in_an_outage_and_its_change_is_never_made() {
    let lab = Lab::new();
    let volume = Volume::init(&lab, "", &[]).and_mount("patience=600");
    write_noise(volume.path("cold"), 1, 4 * MIB);
    volume.remount();
    // These bytes stay in the daemon's memory, so they can be read throughout.
    lab.sh("printf 'old bytes' >mnt/file");
    begin_outage(&volume);
    let waits = [
        (libc::SYS_write, "sysread F, $_, 4; syswrite F, q(new)", Signal::KILL),
        (libc::SYS_write, "syswrite F, q(new)", Signal::TERM),
        (libc::SYS_ftruncate, "truncate F, 1", Signal::INT),
        (libc::SYS_fchmod, "chmod 0, *F", Signal::KILL),
        (libc::SYS_read, "open C, q(mnt/cold); 1 while sysread C, $_, 1 << 22", Signal::KILL),
    ];
    for (call, script, signal) in waits {
        let mut job = waiting_in(&lab, call, script);
        job.signal(signal);
        wait_until("the program has ended", || !job.is_running());
        assert_eq!(job.wait().code, None, "{script}");
        assert_eq!(lab.sh("cat mnt/file"), "old bytes");
    }
    end_outage(&volume);
    lab.sh("printf ' and more' >>mnt/file");
    volume.remount();
    assert_eq!(
        lab.sh("cat mnt/file; stat -c ' %A' mnt/file | cut -c -4"),
        "old bytes and more -rw"
    );
    assert_noise(volume.path("cold"), 1, 4 * MIB);
    assert!(!volume.log().contains("FUSE"), "{}", volume.log());
}

#[test]
fn a_program_can_be_killed_while_its_change_is_being_made_durable() {
    let lab = Lab::new();
    lab.disk("real", 128);
    let disk = lab.flaky_disk("real", "share");
    let nodes = Vec::from_iter((1..=6).map(|number| format!("share/{number}")));
    let volume = Volume::init(&lab, "", &nodes).and_mount("dirsync,deadline=600,patience=600");
    let made = std::fs::File::create(volume.path("file")).unwrap();
    // Nothing waits for a disk that is silent until there is something to commit.
    disk.signal(Signal::STOP);
    for (call, script) in [
        (libc::SYS_fsync, "syswrite F, q(kept); F->sync"),
        (libc::SYS_openat, "open N, q(>mnt/new)"),
    ] {
        let mut job = waiting_in(&lab, call, script);
        job.signal(Signal::KILL);
        wait_until("the program has ended", || !job.is_running());
    }
    let seen = lab.sh("cat mnt/file; ls mnt; stat -c %n mnt/new || true");
    disk.signal(Signal::CONT);
    drop(made);
    volume.remount();
    assert_eq!(lab.sh("cat mnt/file; ls mnt; stat -c %n mnt/new || true"), seen);
}

#[test]
fn signals_that_a_program_survives_do_not_fail_its_write() {
    let lab = Lab::new();
    let volume = Volume::init(&lab, "", &[]).and_mount("patience=600");
    lab.sh("touch mnt/file mnt/other");
    begin_outage(&volume);
    let handlers = "$SIG{ALRM} = $SIG{TERM} = sub {}; $SIG{HUP} = q(IGNORE);
        use POSIX; sigprocmask SIG_BLOCK, POSIX::SigSet->new(SIGUSR1)";
    let job =
        waiting_in(&lab, libc::SYS_write, &format!("{handlers}; syswrite F, q(kept) or die $!"));
    for signal in [
        Signal::ALARM,
        Signal::TERM,
        Signal::HUP,
        Signal::USR1,
        Signal::CHILD,
        Signal::URG,
        Signal::TSTP,
    ] {
        job.signal(signal);
    }
    // By the time that a later program has been let go, the daemon has looked at this one too.
    waiting_in(&lab, libc::SYS_write, "open O, q(>>mnt/other); syswrite O, 1").kill();
    job.signal(Signal::CONT);
    end_outage(&volume);
    job.wait().succeeds();
    assert_eq!(lab.sh("cat mnt/file"), "kept");
}
