//! Mounting without root.

use super::install;
use crate::support::{Lab, quoted};

#[test]
fn an_ordinary_user_mounts_through_fusermount() {
    let lab = Lab::new();
    install(&lab);
    // The machine's own device may be root's alone, and stays as it is.
    lab.disk("devices", 1);
    lab.sh("mknod -m 600 devices/fuse c 10 229; mount --bind devices/fuse /dev/fuse
            install -d -o nobody home; : >/etc/fuse.conf");
    let user = |script: &str| {
        let nobody = "setpriv --reuid nobody --regid nogroup --clear-groups env PATH=/usr/bin";
        lab.run(&format!("cd home; {nobody} bash -ec {}", quoted(script)))
    };
    user("gfrfs mount --create vol mnt").fails(1, &["/dev/fuse"]);
    lab.sh("chmod 666 devices/fuse");
    user(
        "gfrfs mount --create vol mnt; head -c 3M /dev/urandom >file; cp file mnt
         gfrfs umount mnt; gfrfs mount vol mnt
         mv vol/node3 lost; cmp file mnt/file; gfrfs repair mnt; gfrfs status mnt
         echo last >mnt/last; fusermount3 -u mnt",
    )
    .succeeds();
    user("gfrfs mount -o allow_other vol mnt").fails(1, &["user_allow_other"]);

    lab.sh(r#"echo "$PWD/home/vol $PWD/home/mnt gfrfs user,noauto 0 0" >/etc/fstab"#);
    user("mount mnt; cat mnt/last; umount mnt").succeeds().prints("last");
    assert!(!lab.is_mounted("home/mnt"));
}
