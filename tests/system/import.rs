//! `gfrfs import`.

use serde_json::Value;

use crate::support::{
    Filesystem, Lab, MIB, Volume, assert_noise, assert_same_tree, assert_tree, manifest,
    sample_tree, wait_until, write_noise,
};

const MOVE: &str = "gfrfs import vol disk? --move";

/// Disks of these sizes, with files of so many MiB in all. Returns each file's path, seed and length.
fn fill(lab: &Lab, disks: &[(u64, u64)]) -> Vec<(String, u64, u64)> {
    let mut files = Vec::new();
    for (number, &(size, mib)) in (1..).zip(disks) {
        let disk = lab.disk(&format!("disk{number}"), size);
        std::fs::create_dir(disk.join("films")).unwrap();
        let mut left = mib * MIB;
        while left > 0 {
            let seed = files.len() as u64;
            let (path, len) = (format!("films/{seed}"), left.min((1 + seed * 7 % 12) * MIB / 4));
            write_noise(disk.join(&path), seed, len);
            files.push((path, seed, len));
            left -= len;
        }
    }
    files
}

#[track_caller]
fn assert_moved(volume: &Volume, files: &[(String, u64, u64)]) {
    assert_eq!(volume.sh("find disk?/ -mindepth 1 -name gfr -prune -o -print"), "");
    volume.sh("rm -r disk1/gfr disk2/gfr");
    volume.try_mount("ro").succeeds();
    files.iter().for_each(|(path, seed, len)| assert_noise(volume.path(path), *seed, *len));
}

fn pool<'a>(lab: &'a Lab, args: &str) -> Volume<'a> {
    lab.sh(&format!("gfrfs init vol {args} $(for disk in disk?; do echo $disk/gfr; done)"));
    Volume::at(lab, "vol")
}

fn skipped(report: &Value) -> Vec<&str> {
    let paths = report["skipped"].as_array().unwrap().iter().map(|it| it["path"].as_str().unwrap());
    let mut names = Vec::from_iter(paths.map(|path| path.rsplit('/').next().unwrap()));
    names.sort_unstable();
    names
}

#[test]
fn everything_is_kept_in_a_copy_and_in_a_move_and_a_mount_sees_it_at_once() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    sample_tree(&lab, "old", 9 * MIB);
    lab.sh("ls mnt; test ! -e mnt/a; setfacl -m d:u:7:r mnt; gfrfs import vol old --into a/copy");
    assert_same_tree(lab.path("old"), volume.path("a/copy"));
    assert!(lab.sh("stat -c %b mnt/a/copy/holes").parse::<u64>().unwrap() <= 16);
    assert_eq!(lab.run("gfrfs import vol old --into a/copy --json").succeeds().json()["files"], 0);
    let expected = manifest(lab.path("old"));
    lab.sh("gfrfs dataset create vol moved; gfrfs import vol old --into moved --move; rmdir old");
    volume.remount();
    assert_tree(volume.path("moved"), &expected);
}

#[test]
fn six_equal_disks_at_nine_tenths_of_the_pool_move_in_through_kills() {
    let lab = Lab::new();
    // The pool holds 485 MiB.
    let files = fill(&lab, &[(128, 73); 6]);
    let volume = pool(&lab, "");
    let before = lab.sh("find disk?/films vol -type f -printf '%p %T@\\n' | md5sum");
    let forecast = lab.run(&format!("{MOVE} --dry-run --json")).succeeds().json();
    assert_eq!((&forecast["fits"], &forecast["files"]), (&true.into(), &files.len().into()));
    assert_eq!(lab.sh("find disk?/films vol -type f -printf '%p %T@\\n' | md5sum"), before);
    for left in [4, 3, 2].map(|fifths| files.len() * fifths / 5) {
        let job = lab.spawn(&format!("exec {MOVE}"));
        wait_until("some have moved", || {
            lab.run("find disk?/films -type f").stdout.lines().count() < left
        });
        job.kill();
    }
    lab.sh(MOVE);
    assert_moved(&volume, &files);
}

#[test]
fn unequal_disks_of_which_one_is_quite_full_and_one_empty_move_in_while_mounted() {
    let lab = Lab::new();
    let mut files = fill(&lab, &[(64, 62), (64, 30), (96, 60), (96, 40), (128, 70), (128, 0)]);
    let volume = pool(&lab, "").and_mount("");
    let free = lab.sh("df -B1 --output=avail disk1 | tail -1").trim().parse().unwrap();
    write_noise(lab.path("disk1/films/last"), 999, free);
    files.push(("films/last".into(), 999, free));
    lab.sh(MOVE);
    volume.umount();
    assert_moved(&volume, &files);
}

#[test]
fn a_move_that_does_not_fit_says_by_how_much_and_changes_nothing() {
    let lab = Lab::new();
    fill(&lab, &[(32, 26); 6]);
    let volume = pool(&lab, "");
    let forecast = lab.run(&format!("{MOVE} --dry-run --json")).exits(1).json();
    let lacking = forecast["lacking_bytes"].as_u64().unwrap();
    assert!(forecast["fits"] == false && (30 * MIB..45 * MIB).contains(&lacking), "{forecast}");
    lab.run(MOVE).fails(1, &["lacks", "Nothing was changed"]);
    volume.mount();
    assert_eq!(lab.sh("ls mnt"), "");
}

#[test]
fn what_clashes_is_in_use_or_is_a_node_stays_and_no_link_is_followed() {
    let lab = Lab::new();
    let _volume = Volume::mounted(&lab, "");
    lab.sh("mkdir -p a/cache b/kind outside; echo one > a/clash; echo two > b/clash; touch -r a/clash b/clash
        echo same > a/twin; cp -p a/twin b/twin; echo file > a/kind; echo x > a/cache/x; echo t > a/x.tmp
        echo secret > outside/f; ln -s ../outside a/link; echo mine > mnt/there; echo theirs > b/there
        ln -s ../outside mnt/door; mkdir b/door; echo f > b/door/g; gfrfs init other b/node n2 n3");
    let _busy = std::fs::File::create(lab.path("a/busy")).unwrap();
    let report = lab
        .run("gfrfs import vol a b --move --exclude /cache --exclude '*.tmp' --json")
        .exits(1)
        .json();
    assert_eq!(skipped(&report), ["busy", "clash", "door", "kind", "node", "there"]);
    assert_eq!(
        lab.sh("cat mnt/clash b/clash mnt/there a/kind; ls a outside | xargs"),
        "one\ntwo\nmine\nfile\na: busy cache kind x.tmp outside: f"
    );
    lab.sh("test -L mnt/link; test ! -e b/twin; test ! -e mnt/busy; test ! -e mnt/cache");
    for source in ["mnt", "vol/node1", "a a/cache"] {
        lab.run(&format!("gfrfs import vol {source} --move")).exits(1);
    }
}

#[test]
fn nothing_is_deleted_while_a_node_is_away_or_before_the_bulk_nodes_have_it() {
    let lab = Lab::new();
    let files = fill(&lab, &[(64, 4); 6]);
    lab.disk("ssd1", 128);
    lab.disk("ssd2", 128);
    let volume = pool(&lab, "--fast ssd1/gfr --fast ssd2/gfr");
    lab.sh("mv disk3/gfr away; touch disk3/gfr");
    volume.try_mount("patience=1").succeeds();
    lab.run(&format!("{MOVE} --exclude gfr")).exits(1);
    assert_eq!(lab.sh("find disk?/films -type f | wc -l"), files.len().to_string());
    lab.sh(&format!("rm disk3/gfr; mv away disk3/gfr; gfrfs repair vol; {MOVE}"));
    volume.crash();
    lab.sh("rm -r ssd?/gfr; gfrfs mount --accept-loss vol mnt; gfrfs umount mnt");
    assert_moved(&volume, &files);
}

#[test]
fn a_source_that_shows_the_pool_itself_loses_it_nothing() {
    let lab = Lab::new();
    let _volume = Volume::mounted(&lab, "");
    lab.sh("echo precious > mnt/file; mkdir alias; bindfs mnt alias");
    lab.run("gfrfs import vol alias --move").fails(1, &["has been put back"]);
    assert_eq!(lab.sh("umount -l alias; cat mnt/file"), "precious");
}

#[test]
fn the_key_and_a_link_that_leads_to_a_node_stay() {
    let lab = Lab::new();
    lab.sh("mkdir -p old/real; ln -s real old/link; echo secret > old/key; echo text > old/file
        gfrfs init vol --encrypt --key-file old/key old/link/gfr n2 n3");
    let report = lab.run("gfrfs import vol old --move --key-file old/key --json").exits(1).json();
    assert_eq!((skipped(&report), &report["files"]), (vec!["key", "link"], &1.into()));
    lab.sh("gfrfs status vol --key-file old/key");
}

#[test]
fn the_forecast_knows_quotas() {
    let lab = Lab::new();
    let _volume = Volume::mounted(&lab, "");
    lab.sh("gfrfs dataset create vol in/home quota=1M; mkdir -p old/{home,homework,lost+found}
        head -c 3M /dev/urandom | tee old/home/a >old/homework/b");
    let command = "gfrfs import vol old --into in --move";
    let forecast = lab.run(&format!("{command} --dry-run --json")).exits(1).json();
    assert!(
        forecast["over_quota"] == "in/home" && forecast["lacking_bytes"] == 2 * MIB,
        "{forecast}"
    );
    lab.run(command).fails(1, &["the quota of \"in/home\" lacks 2.00 MiB", "Nothing was changed"]);
    lab.sh(&format!("gfrfs set vol --dataset in/home quota=3M; {command}"));
    assert_eq!(lab.sh("ls mnt/in | xargs"), "home homework");
}

#[test]
fn the_forecast_counts_on_no_room_that_a_copy_on_the_disk_keeps() {
    for filesystem in [Filesystem::Btrfs, Filesystem::Xfs] {
        let lab = Lab::new();
        let _disk = lab.real_disk("disk1", filesystem, 300);
        lab.sh(
            "mkdir disk1/old; head -c 190M /dev/urandom | split -b 10M - disk1/old/; sync -f disk1
            gfrfs init vol --survive 0 disk1/gfr",
        );
        let forecast = "gfrfs import vol disk1/old --move --dry-run";
        lab.run(forecast).succeeds();
        lab.sh("cp -a --reflink disk1/old disk1/copy; sync -f disk1");
        lab.run(forecast).fails(1, &["share 190.00 MiB", "the pool lacks"]);
    }
}

#[test]
fn a_file_that_is_mapped_for_writing_stays_and_so_does_all_that_another_move_has() {
    let lab = Lab::new();
    let _volume = Volume::mounted(&lab, "");
    lab.sh("mkdir old; echo before | tee old/mapped old/linked >old/plain; ln old/linked outside");
    let command = "gfrfs import vol old --move --json";
    lab.run(&format!("flock old {command}")).fails(1, &["another import is moving"]);
    let outcome = lab.run(&format!(
        r#"python3 -c 'import ctypes, os
map = ctypes.CDLL(None).mmap
map.restype = ctypes.c_void_p
file = os.open("old/mapped", os.O_RDWR)
page = map(None, 7, 3, 1, file, 0)
os.close(file)
ctypes.memmove(page, b"during", 6)
os.system("{command}")
ctypes.memmove(page, b"later!", 6)'"#
    ));
    assert_eq!(skipped(&outcome.json()), ["mapped"]);
    assert!(outcome.stderr.contains("hard links that lead to 1 file"), "{outcome}");
    assert_eq!(lab.sh("cat old/*; ls mnt | xargs"), "later!\nlinked plain");
}

#[test]
fn a_write_that_changes_no_time_keeps_its_file_in_the_source() {
    let lab = Lab::new();
    let volume = Volume::mounted(&lab, "");
    lab.disk("old", 1);
    lab.sh("echo before >old/file");
    // The move copies the file, and then waits for the node.
    volume.take_away(&[3]);
    volume.wait_offline(&[3]);
    let job = lab.spawn("gfrfs import vol old --move");
    wait_until("it is copied", || volume.path("file").exists());
    lab.sh(r#"python3 -c 'import mmap
with open("old/file", "r+b") as file: page = mmap.mmap(file.fileno(), 7); page[:] = page[:].upper()'"#);
    volume.bring_back(&[3]);
    job.wait().exits(1).prints("it has changed meanwhile");
    assert_eq!(lab.sh("cat old/file; ls mnt"), "BEFORE");
}

#[test]
fn deleting_stops_when_a_node_goes_in_the_middle_of_it() {
    let lab = Lab::new();
    let volume = Volume::init(&lab, "", &[]).and_mount("patience=2");
    lab.disk("old", 64);
    let job = lab.spawn(
        "for n in {1..5000}; do echo $n >old/$n; done; gfrfs import vol old --move &
        while [[ -e old/1 ]]; do :; done; kill -STOP $!; echo $! >stopped; wait -f $!",
    );
    wait_until("it has begun to delete", || lab.path("stopped").exists());
    volume.take_away(&[3]);
    volume.wait_offline(&[3]);
    let left = || std::fs::read_dir(lab.path("old")).unwrap().count();
    let before = left();
    lab.sh("kill -CONT $(cat stopped)");
    job.wait().fails(1, &["nothing more is deleted"]);
    assert!(left() + 1 >= before, "{} of {before} are left", left());
}
