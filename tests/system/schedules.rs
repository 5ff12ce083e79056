//! Snapshots on a schedule, what differs between them, and the room that they take.

use serde_json::{Value, json};

use crate::support::{Lab, MIB, Volume, write_noise};

fn auto(lab: &Lab, time: &str, more: &str) -> Value {
    let command = "gfrfs snapshot auto vol --keep hourly=2,daily=2 --json";
    lab.run(&format!("faketime -m --exclude-monotonic -f '{time}' {command} {more}"))
        .succeeds()
        .json()
}

#[test]
fn a_schedule_thins_out_its_own_snapshots_and_no_others() {
    let lab = Lab::new();
    lab.set_env("TZ", "UTC");
    let volume = Volume::mounted(&lab, "");
    let first = "@GMT-2026.03.01-10.00.00";
    assert_eq!(auto(&lab, "2026-03-01 10:00:00", ""), json!({"created": first, "deleted": []}));
    assert_eq!(auto(&lab, "2026-03-01 10:59:00", ""), json!({"created": null, "deleted": []}));
    // Neither a name like its own, nor being taken from one of its own, makes a snapshot the schedule's.
    volume.umount();
    lab.sh(&format!(
        "gfrfs snapshot restore vol {first}; gfrfs snapshot create vol @GMT-2026.03.01-09.00.00"
    ));
    volume.mount();
    auto(&lab, "2026-03-01 11:00:00", "");
    let thinned = json!({"created": "@GMT-2026.03.01-12.00.00", "deleted": [first]});
    assert_eq!(auto(&lab, "2026-03-01 12:00:00", "--dry-run"), thinned);
    assert_eq!(auto(&lab, "2026-03-01 12:00:00", ""), thinned);
    volume.crash();
    volume.mount();
    for hour in [7, 8, 9] {
        auto(&lab, &format!("2026-06-09 0{hour}:00:00"), "");
    }
    let left =
        ["03.01-09", "03.01-12", "06.09-08", "06.09-09"].map(|it| format!("@GMT-2026.{it}.00.00"));
    assert_eq!(lab.sh("ls mnt/.snapshots"), left.join("\n"));
    assert_eq!(
        lab.sh("gfrfs snapshot list vol --json | jq -c 'map(.auto)'"),
        "[false,true,true,true]"
    );
}

#[test]
fn a_schedule_frees_room_on_a_full_volume() {
    let lab = Lab::new();
    lab.set_env("TZ", "UTC");
    let volume = Volume::on_disks(&lab, "", &[32; 6]).and_mount("");
    write_noise(volume.path("old"), 1, 16 * MIB);
    auto(&lab, "2026-03-01 10:00:00", "");
    lab.sh("rm mnt/old");
    auto(&lab, "2026-03-01 11:00:00", "");
    volume.fill_up("filler");
    assert_eq!(
        auto(&lab, "2026-03-01 12:00:00", "")["deleted"],
        json!(["@GMT-2026.03.01-10.00.00"])
    );
    write_noise(volume.path("new"), 1, 8 * MIB);
}

#[test]
fn a_diff_names_each_change_and_nothing_else() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    lab.sh(r#"cd mnt; mkdir -p dir/deep gone; ln -s a link
        for name in same read edited saved both mode noted linked dir/deep/{kept,edited} gone/file; do echo 1 >$name; done
        ln linked dir/twin; gfrfs snapshot create . old
        cat read; echo 2 >new; mv new saved; echo 2 >>linked; echo 2 >>both; mv both dir/both
        touch -r edited stamp; echo 2 >edited; touch -r stamp edited; rm stamp
        chmod 600 mode; setfattr -n user.a noted; rm -r gone; ln same again
        echo 2 >dir/deep/edited; mv dir moved; mkdir fresh; touch fresh/$'a\nb'
        gfrfs snapshot create . new"#);
    let change = |change, path| json!({"change": change, "path": path});
    let renamed = |from, path| json!({"change": "renamed", "from": from, "path": path});
    let expected = json!([
        change("added", "again"),
        change("modified", "edited"),
        change("added", "fresh"),
        change("added", "fresh/a\nb"),
        change("removed", "gone"),
        change("removed", "gone/file"),
        change("modified", "linked"),
        change("modified", "mode"),
        renamed("dir", "moved"),
        renamed("both", "moved/both"),
        change("modified", "moved/both"),
        change("modified", "moved/deep/edited"),
        change("modified", "moved/twin"),
        change("modified", "noted"),
        change("modified", "saved"),
    ]);
    let diff =
        |names: &str| lab.run(&format!("gfrfs snapshot diff vol {names} --json")).succeeds().json();
    assert_eq!(diff("old"), expected);
    assert_eq!(diff("new"), json!([]));
    lab.run("gfrfs snapshot diff vol old")
        .prints("added     fresh/a\\nb\n")
        .prints("dir -> moved\n");
    volume.umount();
    assert_eq!(diff("old new"), expected);
    assert_eq!(diff("new old")[0], change("removed", "again"));
    lab.run("gfrfs snapshot diff vol old newer").fails(1, &["no snapshot \"newer\""]);
}

#[test]
fn a_diff_tells_apart_what_only_has_the_same_path() {
    let lab = Lab::new();
    let _volume = Volume::mounted(&lab, "");
    let found = lab.sh("cd mnt; mkdir d; touch d/back d/new kind; gfrfs snapshot create . old
        mv d e; mkdir d; mv e/back d; rm e/new kind; touch d/new; mkdir kind
        gfrfs snapshot diff . old | tr -s ' '");
    let expected = [
        "added d",
        "renamed d/back -> d/back",
        "removed d/new",
        "added d/new",
        "renamed d -> e",
        "removed kind",
        "added kind",
    ];
    assert_eq!(found, expected.join("\n"));
}

#[test]
fn status_counts_what_only_snapshots_hold_also_when_they_share_it() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    let parts = || {
        let status = volume.status();
        let [used, parts @ ..] = ["used", "live", "snapshot", "reclaimable"]
            .map(|part| status[format!("{part}_bytes")].as_u64().unwrap());
        assert_eq!(parts.iter().sum::<u64>(), used);
        parts
    };
    write_noise(volume.path("kept"), 1, 9 * MIB);
    write_noise(volume.path("old"), 2, 3 * MIB);
    lab.sh("cp mnt/kept mnt/copy; gfrfs snapshot create vol a; gfrfs snapshot create vol b; rm mnt/old");
    assert_eq!(parts(), [9 * MIB, 3 * MIB, 0]);
    assert_eq!(lab.sh("gfrfs snapshot list vol --json | jq -c 'map(.unique_bytes)'"), "[0,0]");
    lab.run("gfrfs status vol").prints("9.00 MiB files, 3.00 MiB only in snapshots");
    lab.sh("gfrfs snapshot delete vol a; gfrfs snapshot delete vol b");
    assert_eq!(parts(), [9 * MIB, 0, 3 * MIB]);
    lab.sh("head -c 64M /dev/zero >mnt/zeros; gfrfs snapshot create vol c; rm mnt/zeros");
    volume.umount();
    assert!((1..MIB).contains(&parts()[1]));
}

#[test]
fn days_are_those_of_the_commands_time_zone_whichever_the_daemon_has() {
    let lab = Lab::new();
    lab.set_env("TZ", "UTC");
    let _volume = Volume::mounted(&lab, "");
    lab.set_env("TZ", "JST-9");
    let is_taken = |time: &str| {
        let command = "gfrfs snapshot auto vol --keep daily=7";
        lab.sh(&format!("faketime -m --exclude-monotonic -f '{time}' {command}")).contains("took")
    };
    // In UTC, the day changes between the first two.
    let times = ["2030-01-01 08:00:00", "2030-01-01 23:00:00", "2030-01-02 01:00:00"];
    assert_eq!(times.map(is_taken), [true, false, true]);
}
