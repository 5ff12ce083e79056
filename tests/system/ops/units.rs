//! The systemd units. No systemd runs here, so the tests start each unit's own command line, with
//! its capabilities, and listen for its notifications.

use std::collections::HashMap;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use rustix::process::Signal;

use super::{install, on_disks, plug, pull};
use crate::support::{Job, Lab, MIB, assert_noise, wait_until, write_noise};

struct Service {
    job: Job,
    socket: UnixDatagram,
    /// What systemd runs once the process has ended.
    stop_post: String,
}

impl Service {
    /// `settings` stands for the unit's file in /etc/gfrfs.
    fn start(lab: &Lab, name: &str, settings: &str) -> Service {
        let text = std::fs::read_to_string(Lab::repository(&format!("systemd/{name}@.service")));
        let text = text.unwrap().replace("%i", "pool");
        // systemd 249 knows no other specifier that the units could want.
        assert!(!text.contains('%'), "{text}");
        let unit: HashMap<&str, &str> =
            text.lines().filter_map(|line| line.split_once('=')).collect();
        let capabilities =
            unit["CapabilityBoundingSet"].to_lowercase().replace("cap_", ",+").replace(' ', "");
        let path = lab.path(format!("{name}.socket"));
        let socket = UnixDatagram::bind(&path).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        let script = |command: &str| {
            format!(
                "export NOTIFY_SOCKET={path:?} CREDENTIALS_DIRECTORY=credentials {} {settings}
                 exec setpriv --inh-caps -all --bounding-set -all{capabilities} {command}",
                unit["Environment"]
            )
        };
        let stop_post = script(unit.get("ExecStopPost").unwrap_or(&"true").trim_start_matches('-'));
        Service { job: lab.spawn(&script(unit["ExecStart"])), socket, stop_post }
    }

    #[track_caller]
    fn says(&self, words: &str) {
        let mut message = [0; 256];
        let len =
            self.socket.recv(&mut message).unwrap_or_else(|_| panic!("{}", self.job.stderr()));
        let message = String::from_utf8_lossy(&message[..len]);
        assert!(message.starts_with(words), "{message}");
    }
}

#[test]
fn systemd_accepts_the_units() {
    let lab = Lab::new();
    install(&lab);
    let outcome = lab.run(
        r#"gfrfs generate /usr/local/share; cp "$REPO"/systemd/*@.* /etc/systemd/system
           systemd-analyze verify gfrfs-{mount,node,scrub,snapshot,replicate}@pool.service gfrfs-{scrub,snapshot,replicate}@pool.timer 2>&1"#,
    );
    // It only warns of a setting that it does not know.
    assert!(!outcome.succeeds().stdout.contains("gfrfs"), "{outcome}");
}

#[test]
fn the_mount_reports_readiness_and_stops_only_once_all_is_on_the_nodes() {
    let lab = Lab::new();
    let volume = on_disks(&lab);
    let mut mount =
        Service::start(&lab, "gfrfs-mount", "VOLUME=vol MOUNTPOINT=mnt OPTIONS=patience=1");
    mount.says("READY=1");
    assert!(lab.is_mounted("mnt"));
    Service::start(&lab, "gfrfs-scrub", "VOLUME=vol")
        .job
        .wait()
        .succeeds()
        .prints("0 files damaged");

    // The daemon holds this for some seconds before it starts for the nodes.
    write_noise(volume.path("file"), 1, MIB);
    (1..=4).for_each(|number| pull(&lab, number));
    volume.status();
    mount.job.signal(Signal::TERM);
    mount.says("STOPPING=1");
    mount.says("STATUS=waiting for nodes");
    assert!(mount.job.is_running());
    (1..=4).for_each(|number| plug(&lab, number));
    mount.job.wait().succeeds();
    volume.mount();
    assert_noise(volume.path("file"), 1, MIB);
}

#[test]
fn a_crashed_unit_clears_its_dead_mount_and_no_other() {
    let lab = Lab::new();
    let volume = on_disks(&lab);
    let mount = Service::start(&lab, "gfrfs-mount", "VOLUME=vol MOUNTPOINT=mnt");
    mount.says("READY=1");
    mount.job.kill();
    assert!(lab.is_mounted("mnt"));
    lab.sh(&mount.stop_post);
    assert!(!lab.is_mounted("mnt"));
    // As when the unit cannot start because the volume was mounted by hand.
    volume.mount();
    lab.sh(&mount.stop_post);
    assert!(lab.is_mounted("mnt"));
}

#[test]
fn the_node_reports_readiness_and_stops() {
    let lab = Lab::new();
    lab.sh(
        "mkdir credentials served; umask 077; head -c 32 /dev/urandom | base64 >credentials/token",
    );
    let node = Service::start(&lab, "gfrfs-node", "DIR=served LISTEN=127.0.0.1:0");
    node.says("READY=1");
    wait_until("it names its address", || node.job.stdout().ends_with('\n'));
    lab.sh(&format!("gfrfs init vol --token-file credentials/token a b {}", node.job.stdout()));
    node.job.signal(Signal::TERM);
    node.says("STOPPING=1");
    node.job.wait().succeeds();
}

#[test]
fn the_units_open_an_encrypted_volume_with_their_credential() {
    let lab = Lab::new();
    lab.sh("mkdir credentials mnt; echo words >credentials/gfrfs.key
            gfrfs init vol --encrypt --key-file credentials/gfrfs.key");
    Service::start(&lab, "gfrfs-scrub", "VOLUME=vol").job.wait().succeeds();
    let mount = Service::start(&lab, "gfrfs-mount", "VOLUME=vol MOUNTPOINT=mnt");
    mount.says("READY=1");
    Service::start(&lab, "gfrfs-snapshot", "VOLUME=vol").job.wait().succeeds().prints("took @GMT-");
    mount.job.signal(Signal::TERM);
    mount.job.wait().succeeds();
    lab.sh("rm *.socket; echo >credentials/gfrfs.key");
    Service::start(&lab, "gfrfs-mount", "VOLUME=vol MOUNTPOINT=mnt")
        .job
        .wait()
        .fails(1, &["key is missing"]);
}
