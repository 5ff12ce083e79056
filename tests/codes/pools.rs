//! `gfrfs plan --sizes`, as a user runs it.

use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::plan::{command, plan, run, words};

const TB: f64 = 1e12;
const MIXED: &str = "--sizes 4TB,4TB,8TB,8TB,12TB,16TB";

fn equal(count: usize) -> String {
    format!("--sizes {}", vec!["8TB"; count].join(","))
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

fn shape(layout: &Value) -> [&Value; 4] {
    ["n", "k", "d", "point"].map(|field| &layout[field])
}

#[test]
fn every_vector_is_reached_within_a_second_and_adds_up() {
    let lines = include_str!("pools.jsonl").lines();
    assert_eq!(lines.clone().count(), 72);
    for line in lines {
        let vector: Value = serde_json::from_str(line).unwrap();
        let sizes: Vec<String> = list(&vector["sizes"]).iter().map(|s| format!("{s}TB")).collect();
        let (survive, point) = (&vector["survive"], vector["point"].as_str().unwrap());
        let mut asked = format!("--sizes {} --survive {survive} --point {point}", sizes.join(","));
        for (node, name) in (1..).zip(vector["domains"].as_array().into_iter().flatten()) {
            asked += &format!(" --domain {}={node}", name.as_str().unwrap());
        }
        let began = Instant::now();
        let found = plan(&asked);
        assert!(began.elapsed() < Duration::from_secs(1), "{asked}");

        let at = &found["points"][usize::from(point == "msr")];
        assert_eq!((&at["point"], &at["usable_bytes"]), (&vector["point"], &found["usable_bytes"]));
        let ratio = number(&found["usable_bytes"]) / (number(&vector["usable"]) * TB);
        // The reference has no set wider than eight, and nothing narrower can beat it.
        let wider = list(&at["layouts"]).iter().any(|layout| number(&layout["n"]) > 8.0);
        assert!(ratio > 0.999 && (wider || ratio < 1.001), "{asked}: {ratio}");
        for (size, node) in list(&vector["sizes"]).iter().zip(list(&at["nodes"])) {
            let sum = number(&node["given_bytes"]) + number(&node["unused_bytes"]);
            assert_eq!(sum, number(size) * TB, "{asked}");
        }
    }
}

#[test]
fn equal_disks_hold_nearly_what_one_stripe_does_and_are_that_stripe_unless_they_can_heal() {
    for count in (2..=13).chain([20, 64]) {
        let pool = plan(&equal(count));
        for (at, point) in list(&pool["points"]).iter().zip(["mbr", "msr"]) {
            let stripe = plan(&format!("-n {count} --point {point}"));
            let whole = number(&stripe["usable_share"]) * number(&pool["total_bytes"]);
            assert!(number(&at["usable_bytes"]) >= 0.95 * whole, "{count} at {point}");
            let heals = count > 8 || point == "mbr" && [3, 8].contains(&count);
            assert_eq!(at["can_heal"], heals, "{count} at {point}");
            if !heals {
                let layouts: Vec<_> = list(&at["layouts"]).iter().map(shape).collect();
                assert_eq!(layouts, [shape(&stripe)]);
            }
        }
        assert_eq!(pool["survive"], if count < 4 { 1 } else { 2 });
    }
}

#[test]
fn both_points_stand_side_by_side_in_the_units_given() {
    assert_eq!(plan(MIXED)["usable_bytes"], 20_000_000_000_000u64);
    let text = words(MIXED);
    for expected in [
        "6 disks, 52.00 TB in all, that survives the loss of any 2 disks",
        "Room for files 20.00 TB 24.00 TB",
        "gfrfs init VOLUME --survive 2 --point msr NODE...",
    ] {
        assert!(text.contains(expected), "{expected} in {text}");
    }
    let text = words("--sizes 1T,1T,8T");
    assert!(text.contains("3 8.00 TiB 2.00 TiB 6.00 TiB 2.00 TiB 6.00 TiB"), "{text}");
}

#[test]
fn auto_holds_what_msr_does_and_stands_beside_raid_6_and_snapraid() {
    let pool = plan(&format!("{MIXED} --point auto --fill 100,40%"));
    let held = ["usable_bytes", "raid6_bytes", "snapraid_bytes"].map(|it| number(&pool[it]) / TB);
    assert_eq!(held, [24.0, 16.0, 24.0]);
    let [young, full] = list(&pool["auto"]["fills"]) else { panic!("{pool}") };
    assert_eq!((number(&young["mbr_bytes"]), number(&young["msr_bytes"])), (9.6 * TB, 0.0));
    assert_eq!(young["sent_per_byte_lost"], 1.0);
    assert!(number(&full["msr_bytes"]) > 23.7 * TB && number(&full["sent_per_byte_lost"]) > 1.5);
    let text = words(MIXED);
    for expected in ["the default 24.00 TB", "raidz2 16.00 TB", "40% full 9.60 TB 0 B 1.00"] {
        assert!(text.contains(expected), "{expected} in {text}");
    }
    assert_eq!(plan("--sizes 1T,1T,1T")["raid6_bytes"], Value::Null);
}

#[test]
fn directories_stand_for_their_filesystem_and_divide_it() {
    let dir = tempfile::tempdir().unwrap();
    let disk = rustix::fs::statvfs(dir.path()).unwrap();
    let path = dir.path().to_str().unwrap();
    for arguments in [format!("{path} {path}"), format!("--sizes {path},{path}")] {
        let half = number(&plan(&arguments)["nodes"][1]["size_bytes"]);
        assert!((2.0 * half / (disk.f_blocks * disk.f_frsize) as f64 - 1.0).abs() < 0.1);
    }
}

#[test]
fn a_fixed_layout_is_spread_over_all_the_disks() {
    for layout in ["-n 6 -k 4 -d 4", "-n 6 --survive 2", "--groups 6 -k 4"] {
        let pool = plan(&format!("{} {layout}", equal(9)));
        assert_eq!(number(&pool["usable_bytes"]), 33.0 * TB, "{layout}");
        assert_eq!(number(&pool["points"][1]["usable_bytes"]), 48.0 * TB, "{layout}");
        assert_eq!(pool["points"][0]["init"], "gfrfs init VOLUME -n 6 -k 4 -d 4 NODE...");
    }
    // Over all disks, it is as deep as the smallest.
    assert_eq!(number(&plan(&format!("{MIXED} -k 4"))["usable_bytes"]), 11.0 * TB);
    assert_eq!(list(&plan(&format!("{MIXED} -k 6"))["points"]).len(), 1);
}

#[test]
fn it_says_when_a_pool_cannot_heal_or_would_lose_its_majority() {
    let (heal, majority) = ("cannot heal with no new disk", "\"left\" would leave no majority");
    assert!(words(&equal(6)).contains(heal));
    assert!(!words(&equal(9)).contains(heal));
    assert!(words(&equal(4)).contains("with 2 or more of the 4 lost"));
    for (nodes, expected) in [("1,2,3", json!("left")), ("1,2", Value::Null)] {
        let asked = format!("{} --domain right=6 --domain left={nodes}", equal(6));
        assert_eq!(words(&asked).contains(majority), !expected.is_null(), "{asked}");
        assert_eq!(plan(&asked)["degraded_by_domain"], expected);
    }
}

#[test]
fn a_shell_reads_the_domains_of_the_init_command_as_they_were_given() {
    let domains = ["--domain=-a b=1", "--domain=it's $HOME=2,3"];
    let output = command(&equal(6)).args(domains).arg("--json").output().unwrap();
    let pool: Value = serde_json::from_slice(&output.stdout).unwrap();
    let script = format!("printf '%s|' {}", pool["auto"]["init"].as_str().unwrap());
    let read = Command::new("sh").args(["-c", &script]).output().unwrap().stdout;
    let expected = "gfrfs|init|VOLUME|--survive|2|--domain=-a b=1|--domain|it's $HOME=2,3|NODE...|";
    assert_eq!(String::from_utf8_lossy(&read), expected);
}

#[test]
fn what_no_pool_can_do_gets_a_cause_and_status_two() {
    let four = |rest: &str| format!("{} {rest}", equal(4));
    for (arguments, cause) in [
        (equal(1), "from 2 to 64"),
        (equal(65), "from 2 to 64"),
        ("--sizes 4T,,4T".into(), "not a size"),
        ("--sizes 16000P,16000P".into(), "add up to less"),
        (four("--survive 0"), "from 1 to 3 losses"),
        (four("--survive 4"), "from 1 to 3 losses"),
        (four("-n 3 --survive 3"), "from 1 to 2 losses"),
        (four("-n 6"), "needs 6 nodes, but there are 4"),
        (four("--scheme blind"), "only a baseline"),
        (four("--domain a=1,2,3,4"), "at most 2 of them in one domain"),
        (four("-k 2 --domain a=1,2,3"), "these domains allow only 3"),
        (four("--domain a=5"), "the nodes are 1 to 4"),
        (four("--domain a=1 --domain b=1"), "in both \"a\" and \"b\""),
        (four("--svg unwritten.svg --figure graph"), "--figure"),
        (four("--fill 101"), "from 0 to 100"),
        (four("-n 3 --point auto"), "a fixed layout has one point"),
        ("/no/such /nor/this".into(), "not a directory"),
        ("--domain a=1".into(), "--sizes"),
        ("--survive 2".into(), "needs -n"),
        ("-n 6 --survive 2 --svg unwritten.svg".into(), "no figure"),
    ] {
        let output = run(&arguments);
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2), "{arguments}: {message}");
        assert!(message.contains(cause) && output.stdout.is_empty(), "{arguments}: {message}");
    }
}

#[test]
fn any_pool_is_drawn_and_names_are_no_markup() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("pool.svg");
    let draw = |arguments: &str| {
        let output = command(arguments).arg("--svg").arg(&file).output().unwrap();
        assert!(output.status.success(), "{arguments}: {output:?}");
        std::fs::read_to_string(&file).unwrap()
    };
    let svg = draw(&format!("{MIXED} --domain <b>&\u{ffff}=1"));
    for label in ["20.00 TB of files", "24.00 TB of files", "&lt;b&gt;&amp;\u{fffd}"] {
        assert!(svg.contains(label), "{label}");
    }
    for sizes in ["--sizes 0,0", "--sizes 1,1,0", "--sizes 18446744073709551614,1", &equal(64)] {
        assert!(draw(sizes).trim_end().ends_with("</svg>"), "{sizes}");
    }
}
