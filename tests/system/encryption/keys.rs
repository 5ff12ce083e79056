//! Passphrases, key files and slots.

use std::io::Write;
use std::process::Stdio;

use serde_json::json;

use crate::support::{Lab, Volume, assert_tree, manifest, wait_until};

/// Runs `command` on a terminal, types each answer once it is asked for, and returns success and the screen.
fn on_a_terminal(lab: &Lab, command: &str, answers: &[&str]) -> (bool, String) {
    let mut script = lab.script(&format!("exec script -qefc '{command}' /dev/null >screen"));
    lab.sh(": >screen");
    let mut child = script.stdin(Stdio::piped()).spawn().unwrap();
    let (mut keyboard, screen) =
        (child.stdin.take().unwrap(), || std::fs::read_to_string(lab.path("screen")).unwrap());
    for (index, answer) in answers.iter().enumerate() {
        wait_until("it asks", || {
            screen().matches("phrase: ").count() + screen().matches("again: ").count() > index
        });
        writeln!(keyboard, "{answer}").unwrap();
    }
    (child.wait().unwrap().success(), screen())
}

#[test]
fn a_passphrase_is_typed_twice_for_a_new_volume_and_is_the_same_in_a_file() {
    let lab = Lab::new();
    let (made, screen) = on_a_terminal(&lab, "gfrfs init vol --encrypt", &["one", "two"]);
    assert!(!made && screen.contains("differ") && !lab.path("vol").exists(), "{screen}");
    assert!(on_a_terminal(&lab, "gfrfs mount --create --encrypt vol mnt", &["grüne Tür"; 2]).0);
    lab.sh("echo kept >mnt/file; gfrfs umount mnt");
    // It asks once, although it opens the volume three times.
    assert!(on_a_terminal(&lab, "gfrfs add vol more", &["grüne Tür"]).0);
    for saved in [r"grüne Tür", r"grüne Tür\n", r"\xef\xbb\xbfgrüne Tür\r\n"] {
        lab.sh(&format!("printf '{saved}' >key; gfrfs status vol --key-file key"));
    }
    assert_eq!(lab.sh("gfrfs mount --key-file <(cat key) vol mnt; cat mnt/file"), "kept");
}

#[test]
fn a_wrong_or_missing_key_is_called_that_and_changes_nothing() {
    let lab = Lab::new();
    lab.sh("echo right >key; echo wrong >wrong; : >empty; gfrfs init vol --encrypt --key-file key; mkdir mnt");
    let before = manifest(lab.path("vol"));
    for command in [
        "mount vol mnt",
        "mount -o ro vol mnt",
        "status vol",
        "scrub vol",
        "repair vol",
        "export vol out",
        "add vol more",
        "key list vol",
        "attach vol vol/node?",
    ] {
        lab.run(&format!("gfrfs {command} --key-file wrong")).fails(1, &["key is wrong"]);
        lab.run(&format!("setsid -w gfrfs {command}")).fails(1, &["key is missing", "--key-file"]);
    }
    for (file, words) in [
        ("absent", "No such file"),
        ("empty", "is empty"),
        ("/dev/zero", "longer than"),
        ("vol", "directory"),
    ] {
        lab.run(&format!("gfrfs mount -o key_file={file} vol mnt")).fails(1, &[file, words]);
    }
    assert_tree(lab.path("vol"), &before);

    lab.run("gfrfs init other --key-file key").fails(2, &["--encrypt"]);
    lab.sh("gfrfs init plain");
    for command in
        ["mount --create --encrypt plain mnt", "key list plain", "attach again plain/node?"]
    {
        lab.run(&format!("gfrfs {command} --key-file key")).fails(1, &["not encrypted"]);
    }
    lab.run("GFRFS_KEY_FILE=key gfrfs attach again plain/node?").fails(1, &["not encrypted"]);
    let unasked = "GFRFS_KEY_FILE= setsid -w gfrfs attach again --encrypted plain/node?";
    lab.run(unasked).fails(1, &["key is missing"]);
}

#[test]
fn a_key_is_changed_without_rewriting_data_and_its_slot_is_erased_from_every_node() {
    let lab = Lab::new();
    let volume = Volume::encrypted(&lab, "").and_mount("").filled(1);
    let segments = manifest(lab.path("vol/node1/segments"));
    lab.run("gfrfs key remove vol 1").fails(1, &["the last", "gfrfs key add"]);
    lab.run("head -c 32 /dev/urandom >second; gfrfs key add vol --new-key-file second")
        .succeeds()
        .prints("slot 2");
    volume.take_away(&[4]);
    lab.run("gfrfs key remove vol 1").fails(0, &["node 4"]);
    lab.run("gfrfs key remove vol 1").fails(1, &["no key slot 1"]);
    let slots = lab.run("gfrfs key list vol --json").json();
    assert!(
        slots[0]["slot"] == 2 && slots[0]["created"].is_u64() && slots[1] == json!(null),
        "{slots}"
    );
    volume.crash();

    // The old slot that node 4 still shows is no part of the history.
    volume.bring_back(&[4]);
    volume.try_mount("").fails(1, &["key is wrong"]);
    let opens_alone = |node: u64| {
        lab.run(&format!("rm -rf alone; gfrfs attach alone vol/node{node}")).code == Some(0)
    };
    assert_eq!(Vec::from_iter((1..=6).filter(|&node| opens_alone(node))), [4]);
    volume.try_mount("key_file=second").succeeds();
    volume.assert_files();
    volume.wait_healthy();
    volume.umount();
    assert!(!opens_alone(4) && lab.sh("ls vol/node?/journals/* | wc -l") == "6");
    assert_tree(lab.path("vol/node1/segments"), &segments);
    lab.run("gfrfs key add vol --key-file second --new-key-file key").succeeds().prints("slot 3");
    lab.sh("gfrfs status vol");
}
