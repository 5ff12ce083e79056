//! A real sshd, with and without a forced command.

use super::{assert_replica, snapshots};
use crate::support::{Job, Lab, Volume, quoted, wait_until};

/// Serves the host `box` in a network of the lab's own, for the keys in `authorized`. `./rsh` reaches it with `key`.
pub fn sshd(lab: &Lab) -> Job {
    lab.isolate_network();
    lab.sh(r#"mount -t tmpfs none /run; mkdir /run/sshd bin; cp "$(command -v gfrfs)" bin
        ssh-keygen -q -N '' -t ed25519 -f host_key; ssh-keygen -q -N '' -t ed25519 -f key; touch authorized
        printf '%s\n' "HostKey $PWD/host_key" "AuthorizedKeysFile $PWD/authorized" 'ListenAddress 127.0.0.1' \
            'StrictModes no' 'PidFile none' "SetEnv PATH=$PWD/bin:/usr/bin" > sshd_config
        echo "127.0.0.1 $(cat host_key.pub)" > known
        printf '%s\n' 'HostName 127.0.0.1' "UserKnownHostsFile $PWD/known" 'BatchMode yes' 'LogLevel ERROR' > ssh_config
        printf '#!/bin/sh\nexec ssh -F %s/ssh_config -i %s/key "$@"\n' $PWD $PWD > rsh; chmod +x rsh
        grep -v '^root:\|^backup:' /etc/passwd > passwd
        printf '%s\n' 'root:*:0:0::/:/bin/sh' 'backup:*:34:34::/:/bin/sh' >> passwd; mount --bind passwd /etc/passwd"#);
    let job = lab.spawn("exec /usr/sbin/sshd -D -e -f $PWD/sshd_config");
    wait_until("sshd listens", || job.stderr().contains("listening"));
    job
}

#[test]
fn a_forced_command_without_root_lets_a_sender_add_and_nothing_else() {
    let lab = Lab::new();
    let _sshd = sshd(&lab);
    let _source = Volume::mounted(&lab, "");
    lab.sh(r#"install -d -o backup copy; setpriv --reuid 34 --regid 34 --clear-groups bin/gfrfs init copy
        echo "restrict,command=\"gfrfs receive $PWD/copy --serve --under r --keep daily=7\" $(cat key.pub)" > authorized"#);
    let replicate = "gfrfs replicate vol backup@box:anything --rsh ./rsh --into";
    for text in ["good", "bad", "worse", "worst"] {
        lab.sh(&format!("echo {text} > mnt/f; {replicate} r"));
    }
    for path in ["other", "rr", ".", "r/../other"] {
        lab.run(&format!("{replicate} {path}")).exits(1);
    }
    lab.run(&format!("{replicate} r/inside")).fails(1, &["read-only"]);
    lab.run("echo | ./rsh backup@box gfrfs dataset delete $PWD/copy r --recursive").exits(1);
    let _target = Volume::at(&lab, "copy").and_mount("ro");
    assert_replica(&lab);
    let kept = snapshots(&lab, "copy.mnt/r");
    // A run may cross midnight.
    assert!(kept.len() <= 3 && lab.sh("ls copy.mnt") == "r");
    assert_eq!(lab.sh(&format!("cat copy.mnt/r/.snapshots/{}/f", kept[0])), "good");
}

#[test]
fn paths_stay_text_on_the_far_side() {
    let lab = Lab::new();
    let _sshd = sshd(&lab);
    let _source = Volume::mounted(&lab, "");
    let odd = quoted(&format!("{}/a b'$(touch pwned);\"*", lab.path("").display()));
    lab.sh(&format!(
        "cp key.pub authorized; gfrfs init {odd}; echo text > mnt/f
        gfrfs replicate vol root@box:{odd} --rsh './rsh -o \"Compression no\"' --into $'`x` \\xff'
        gfrfs export {odd} out; test ! -e /pwned"
    ));
    assert_eq!(lab.sh("cat out/*/f"), "text");
}
