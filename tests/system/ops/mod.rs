//! Running a volume for years: the package, systemd, fstab, status, logs and monitoring.

mod disk_health;
mod fstab;
mod fullness;
mod hook;
mod iostat;
mod job_ends;
mod metrics;
mod package;
mod page;
mod readers;
mod rot;
mod status;
mod units;
mod user;

use std::os::unix::fs::PermissionsExt;

use crate::support::{Lab, Volume};

/// Lays `/usr` and `/etc` over with copies that only this test sees, and puts gfrfs and its helpers there.
fn install(lab: &Lab) {
    overlay(lab);
    lab.sh(r#"cp "$(command -v gfrfs)" /usr/bin/gfrfs
              for name in mount.gfrfs mount.fuse.gfrfs umount.fuse.gfrfs; do ln -sf ../bin/gfrfs /usr/sbin/$name; done"#);
}

fn overlay(lab: &Lab) {
    lab.disk("layers", 512);
    lab.sh(r#"for dir in usr etc; do
                  mkdir -p layers/$dir/{upper,work}
                  mount -t overlay -o "lowerdir=/$dir,upperdir=$PWD/layers/$dir/upper,workdir=$PWD/layers/$dir/work" layer /$dir
              done
              mount -t tmpfs -o mode=755 run /run"#);
}

/// A volume with a disk for each node, which `pull` and `plug` take away and bring back.
fn on_disks(lab: &Lab) -> Volume<'_> {
    for number in 1..=6 {
        lab.disk(&format!("shelf{number}"), 256);
        lab.sh(&format!("mkdir disk{number}"));
        plug(lab, number);
    }
    Volume::init(lab, "", &Vec::from_iter((1..=6).map(|number| format!("disk{number}/node"))))
}

fn pull(lab: &Lab, number: u64) {
    lab.sh(&format!("umount -l disk{number}"));
}

fn plug(lab: &Lab, number: u64) {
    lab.sh(&format!("mount --bind shelf{number} disk{number}"));
}

fn write_program(lab: &Lab, name: &str, script: &str) {
    std::fs::write(lab.path(name), format!("#!/bin/bash\ncd {:?}\n{script}\n", lab.path("")))
        .unwrap();
    std::fs::set_permissions(lab.path(name), PermissionsExt::from_mode(0o755)).unwrap();
}

/// Mounts with metrics on a free port, and returns the page's URL.
fn mount_with_metrics(volume: &Volume, options: &str) -> String {
    let outcome = volume.try_mount(&format!("metrics=127.0.0.1:0,{options}"));
    let mut words = outcome.succeeds().stderr.split_whitespace();
    words.find(|word| word.starts_with("http://127.0.0.1:")).unwrap().into()
}

fn get(lab: &Lab, url: &str) -> String {
    lab.sh(&format!("curl --noproxy '*' -fsS {url}"))
}
