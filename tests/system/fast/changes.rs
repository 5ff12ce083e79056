//! Adding, replacing and removing fast nodes.

use serde_json::json;

use super::{BULK, pool, unflushed};
use crate::support::{Lab, MIB, Volume, assert_noise, write_noise};

#[test]
fn one_fast_node_or_two_on_one_disk_are_refused() {
    let lab = Lab::new();
    let volume = pool(&lab, "", 32, 32);
    let init = format!("gfrfs init other {}", BULK.replace("gfr", "other"));
    lab.run(&format!("{init} --fast ssd1/a")).fails(1, &["two or more", "since the last flush"]);
    lab.run(&format!("{init} --fast ssd1/a --fast ssd1/b")).fails(1, &["on one disk"]);
    lab.run("gfrfs add vol --fast ssd1/a").fails(1, &["on one disk"]);
    lab.run("gfrfs replace vol 8 ssd1/a").fails(1, &["on one disk"]);
    lab.run("gfrfs remove vol 8").fails(1, &["two or more"]);
    assert_eq!(lab.sh("ls ssd1 disk1").split_whitespace().count(), 4);
    assert_eq!(volume.status()["changing"], false);
}

#[test]
fn a_released_volume_takes_fast_nodes_has_one_replaced_and_lets_them_go() {
    let lab = Lab::new();
    lab.sh(r#"tar -xf "$REPO/tests/fixtures/0.1.0-msr.tar.gz""#);
    (1..=3).for_each(|number| drop(lab.disk(&format!("ssd{number}"), 64)));
    let volume = Volume::at(&lab, "vol").and_mount("");
    lab.sh("touch -r mnt top");
    assert_eq!(volume.status()["unflushed_bytes"], json!(null));
    lab.run("gfrfs add vol --fast ssd1/gfr ssd2/gfr").succeeds().prints("survives the loss of 1");
    for (seed, command) in
        (1..).zip(["replace vol ssd1/gfr ssd3/gfr", "remove vol ssd2/gfr ssd3/gfr"])
    {
        write_noise(volume.path("new"), seed, 3 * MIB);
        lab.sh("sync mnt/new");
        assert!(unflushed(&volume.status()) >= 3 * MIB);
        lab.sh(&format!("gfrfs {command}; rm -rf ssd1/gfr"));
        volume.remount();
        assert_noise(volume.path("new"), seed, 3 * MIB);
    }
    volume.crash();
    lab.sh("rm -r ssd?/gfr");
    volume.mount();
    assert_eq!(volume.wait_healthy()["flushed"], json!(null));
    assert_noise(volume.path("new"), 2, 3 * MIB);
    lab.sh(
        r#"rm mnt/new; touch -r top mnt; "$REPO/tests/fixtures/describe" mnt | diff manifest -"#,
    );
}

#[test]
fn bulk_nodes_are_added_and_reshaped_with_data_that_is_not_flushed() {
    let lab = Lab::new();
    let volume = pool(&lab, "--domain a=1,2,7 --domain b=3,4,8 --domain c=5,6", 64, 64);
    assert_eq!(volume.status()["can_lose_domains"], 1);
    lab.disk("disk7", 64);
    for (seed, command) in
        (1..).zip(["add vol disk7/gfr --domain d", "reshape vol --point msr", "remove vol 1"])
    {
        write_noise(volume.path(seed.to_string()), seed, 5 * MIB);
        lab.sh(&format!("gfrfs {command}"));
    }
    lab.sh("gfrfs flush vol; gfrfs umount mnt; rm -r ssd?/gfr disk3/gfr disk4/gfr; gfrfs mount --accept-loss vol mnt");
    (1..=3).for_each(|seed| assert_noise(volume.path(seed.to_string()), seed, 5 * MIB));
}

#[test]
fn nodes_of_either_tier_may_be_servers() {
    let lab = Lab::new();
    lab.sh("head -c 32 /dev/urandom | base64 > token; chmod 600 token");
    lab.set_env("GFRFS_TOKEN_FILE", lab.path("token").to_str().unwrap());
    let serve = |number| {
        lab.disk(&format!("disk{number}"), 64);
        lab.serve(&format!("disk{number}/gfr"), "127.0.0.1:0")
    };
    let (_servers, urls): (Vec<_>, Vec<_>) = (1..=5).map(serve).unzip();
    lab.sh(&format!(
        "gfrfs init vol {} --fast {} --fast {}",
        urls[..3].join(" "),
        urls[3],
        urls[4]
    ));
    let volume = Volume::at(&lab, "vol").and_mount("");
    write_noise(volume.path("file"), 1, 3 * MIB);
    lab.sh("sync mnt/file");
    assert_eq!(lab.sh("find disk[123]/gfr/segments -type f"), "");
    lab.sh("gfrfs flush vol; gfrfs umount mnt; rm -r disk[45]/gfr/*; gfrfs mount --accept-loss vol mnt");
    assert_noise(volume.path("file"), 1, 3 * MIB);
}
