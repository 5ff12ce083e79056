//! What nodes, logs and other processes can see.

use crate::support::{Lab, Volume, wait_until};

/// Every secret here has this in it.
const MARK: &str = "XYZZY";

fn write_secrets(lab: &Lab, round: &str) {
    lab.sh(&format!(
        "mkdir mnt/{MARK}-{round}; cd mnt/{MARK}-{round}
         echo {MARK} >small; seq -f {MARK}%g 300000 >large; sync .
         for block in $(seq 50); do head -c 20000 /dev/urandom; echo {MARK}; done >noisy
         ln -s to-{MARK} link; setfattr -n user.{MARK} -v value-{MARK} small
         cd ../..; gfrfs snapshot create vol {MARK}-{round}
         echo {MARK} >mnt/riding-{round}; sync mnt"
    ));
}

fn places_with_the_mark(lab: &Lab) -> String {
    lab.sh(&format!("grep -rsl -D skip {MARK} vol served* || true; find vol served* -ignore_readdir_race -name '*{MARK}*'"))
}

/// Without compression, which could hide the mark too.
fn volume<'a>(lab: &'a Lab, args: &str) -> Volume<'a> {
    lab.isolate_network();
    lab.use_key();
    let mut nodes = Vec::from_iter((1..=4).map(|number| format!("vol/node{number}")));
    nodes.extend(["served5", "served6"].map(|path| lab.serve(path, "127.0.0.1:0").1));
    let volume = Volume::init(lab, &format!("--token-file token {args}"), &nodes);
    lab.sh("gfrfs set vol compress=none");
    volume.and_mount("")
}

#[test]
fn the_search_finds_what_a_plain_volume_holds() {
    let lab = Lab::new();
    let volume = volume(&lab, "");
    write_secrets(&lab, "first");
    assert!(places_with_the_mark(&lab).contains("journals/"));
    volume.umount();
    assert!(["segments/", "packs/"].iter().all(|kind| places_with_the_mark(&lab).contains(kind)));
}

#[test]
fn no_byte_on_any_node_gives_away_a_content_a_name_or_an_attribute() {
    let lab = Lab::new();
    let volume = volume(&lab, "--encrypt");
    write_secrets(&lab, "first");
    assert_eq!(places_with_the_mark(&lab), "");
    volume.crash();
    assert_eq!(places_with_the_mark(&lab), "");
    volume.mount();
    write_secrets(&lab, "second");
    lab.delete_nodes("vol/node2 served5");
    wait_until("both are rebuilt", || lab.run("gfrfs repair vol").code == Some(0));
    lab.sh("gfrfs scrub vol; gfrfs reshape vol --point msr");
    volume.umount();
    assert_eq!(places_with_the_mark(&lab), "");
}

#[test]
fn a_daemon_keeps_no_passphrase_and_leaves_no_core() {
    let lab = Lab::new();
    let as_user = "setpriv --reuid=1234 --regid=1234 --clear-groups";
    lab.sh(&format!(
        "echo pass-{MARK} >key; echo next-{MARK} >next; cp $(command -v gfrfs) .; install -d -o 1234 vol
         {as_user} ./gfrfs init vol --encrypt --key-file key; {as_user} ./gfrfs scrub vol --key-file key"
    ));
    let volume = Volume::at(&lab, "vol").and_mount("key_file=key");
    lab.sh("gfrfs key add vol --new-key-file next; gfrfs status vol >status; gfrfs status vol --json >>status");
    lab.sh(&format!("touch mnt/name-{MARK}"));
    let pid = volume.pid().as_raw_pid();
    let found = lab.sh(&format!(
        r#"cat /proc/{pid}/{{cmdline,environ}} status vol/*.* 2>/dev/null >seen || true
           grep ' rw-p ' /proc/{pid}/maps | while IFS='- ' read -r start end _; do
               dd if=/proc/{pid}/mem bs=64K iflag=skip_bytes,count_bytes skip=$((0x$start)) count=$((0x$end - 0x$start)) 2>/dev/null || true
           done | cat seen - | grep -aoE '(pass|next|name)-{MARK}' | sort -u"#
    ));
    assert_eq!(found, format!("name-{MARK}"), "only the name of a file may be in its memory");
    volume.umount();

    // The kernel gives the files of a process that cannot be dumped to root.
    lab.sh("mkfifo -m 666 pipe");
    let waiting = lab.spawn(&format!("exec {as_user} ./gfrfs status vol --key-file pipe"));
    let owner = format!(
        "grep -q '^Uid:.1234' /proc/{0}/status && grep -q gfrfs /proc/{0}/comm && stat -c %u /proc/{0}/mem",
        waiting.pid()
    );
    wait_until("it cannot be dumped", || lab.run(&owner).stdout == "0\n");
    lab.sh("cat key >pipe");
    waiting.wait().succeeds();
}
