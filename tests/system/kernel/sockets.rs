//! The control socket and the log, where the volume's directory is out of the ordinary.

use crate::support::{Lab, Outcome, Volume, quoted};

fn as_nobody(lab: &Lab, script: &str) -> Outcome {
    let nobody =
        r#"setpriv --reuid nobody --regid nogroup --clear-groups env PATH="$PWD:/usr/bin""#;
    lab.run(&format!(r#"cp -n "$(command -v gfrfs)" .; {nobody} bash -ec {}"#, quoted(script)))
}

#[test]
fn a_volume_whose_directory_is_on_exfat_is_mounted_and_administered() {
    let lab = Lab::new();
    lab.sh(r#"truncate -s 16M stick.img; mkfs.exfat stick.img; mkdir stick mnt reader
        mount.exfat-fuse "$(losetup --find --show stick.img)" stick
        gfrfs init stick/vol node{1..6}"#);
    let volume = Volume { mnt: "mnt".into(), ..Volume::at(&lab, "stick/vol") };
    volume.mount();
    lab.sh("echo kept >mnt/file; gfrfs snapshot create mnt now; gfrfs scrub mnt
        gfrfs mount -o ro stick/vol reader; cmp mnt/file reader/file; gfrfs umount reader");
    as_nobody(&lab, "gfrfs snapshot delete mnt now").fails(1, &["the user who mounted it"]);
    // A stranger who goes straight to the socket gets no answer either.
    let ask = r#"perl -MSocket -e '$SIG{PIPE} = "IGNORE"; socket S, AF_UNIX, SOCK_STREAM, 0;
        connect S, pack_sockaddr_un("\0$ARGV[0]") or die; syswrite S, qq("Status"\n); print scalar <S>' \
        "$(cat stick/vol/control.sock)""#;
    assert_ne!(lab.sh(ask), "");
    assert_eq!(as_nobody(&lab, ask).succeeds().stdout, "");
    volume.crash();
    volume.mount();
    assert_eq!(lab.sh("cat mnt/.snapshots/now/file"), "kept");
    volume.umount();
    lab.sh("test ! -e stick/vol/control.sock; gfrfs repair stick/vol");
}

#[test]
fn roots_mount_of_a_users_volume_leaves_the_log_and_the_socket_that_users() {
    let lab = Lab::new();
    lab.sh("install -d -o nobody home");
    as_nobody(&lab, "gfrfs init home/vol").succeeds();
    let volume = Volume::at(&lab, "home/vol");
    volume.mount();
    as_nobody(&lab, "gfrfs status home/vol; gfrfs snapshot create home/vol now").succeeds();
    as_nobody(&lab, "gfrfs replace home/vol 1 home/new").fails(1, &["another user holds"]);
    volume.crash();
    assert_eq!(lab.sh("stat -c %U:%a home/vol/{control.sock,gfrfs.log}"), "nobody:600\nnobody:600");
}
