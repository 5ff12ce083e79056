//! A mount that lives on elsewhere after it is unmounted.

use crate::support::{Lab, Volume, wait_until};

#[test]
fn mount_and_umount_name_the_process_whose_namespace_holds_the_mount() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    // It ends by itself, since the lab's watchdog cannot see it.
    let holder = lab.spawn("exec unshare -m sh -c 'touch copied; exec sleep 100'");
    wait_until("the mount is copied", || lab.path("copied").exists());
    let named = format!("process {} (\"sleep\")", holder.pid());
    lab.run("echo kept >mnt/file; gfrfs umount mnt").fails(1, &["is on the nodes", &named]);
    for command in ["gfrfs mount vol mnt", "gfrfs umount mnt"] {
        lab.run(command).fails(1, &["not mounted here", &named]);
    }
    holder.kill();
    volume.mount();
    assert_eq!(lab.sh("cat mnt/file"), "kept");
}

#[test]
fn mount_and_umount_name_the_bind_mount_that_is_left() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    let bound = format!("{:?}", lab.path("bound"));
    lab.run("mkdir bound; mount --bind mnt bound; gfrfs umount mnt").fails(1, &[&bound]);
    volume.try_mount("").fails(1, &["mounted already", &bound]);
    lab.sh("gfrfs umount vol");
    assert!(!lab.is_mounted("bound"));
    volume.mount();
}
