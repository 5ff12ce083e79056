//! `gfrfs plan`, as a user runs it.

use std::process::{Command, Output};

use gfrfs::code::Code;
use gfrfs::scheme::{Layout, Point, Scheme};
use serde_json::{Value, json};

use crate::stored::linearized;
use crate::stripe::{all_mbr, sets_of};

pub fn command(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_gfrfs"));
    command.arg("plan").args(arguments.split_whitespace());
    command
}

pub fn run(arguments: &str) -> Output {
    command(arguments).output().unwrap()
}

fn text(arguments: &str) -> String {
    let output = run(arguments);
    assert!(output.status.success(), "{arguments}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// The text with its lines joined and its columns closed up.
pub fn words(arguments: &str) -> String {
    text(arguments).split_whitespace().collect::<Vec<_>>().join(" ")
}

pub fn plan(arguments: &str) -> Value {
    serde_json::from_str(&text(&format!("{arguments} --json"))).unwrap()
}

pub fn arguments(layout: &Layout) -> String {
    let groups: Vec<String> = layout.groups().iter().map(usize::to_string).collect();
    let (n, k, d) = (layout.n(), layout.k(), layout.d());
    format!("-n {n} -k {k} -d {d} --scheme {} --groups {}", layout.scheme(), groups.join(","))
}

#[test]
fn every_vector_matches() {
    let lines = include_str!("plans.jsonl").lines();
    assert_eq!(lines.clone().count(), 733);
    for line in lines {
        let vector: Value = serde_json::from_str(line).unwrap();
        let (n, k, d, scheme) = (&vector["n"], &vector["k"], &vector["d"], &vector["scheme"]);
        let groups = if vector["groups"] == json!([8, 6, 5]) { "--groups 8,6,5" } else { "" };
        let asked = format!("-n {n} -k {k} -d {d} --scheme {} {groups}", scheme.as_str().unwrap());
        let found = plan(&asked);
        for (field, expected) in vector.as_object().unwrap() {
            assert_eq!(&found[field], expected, "{field} of {asked}");
        }
    }
}

#[test]
fn the_shares_of_larger_losses_are_those_that_the_best_code_decodes() {
    for layout in all_mbr(7) {
        let (stripe, plan) = (linearized(&layout), plan(&arguments(&layout)));
        let counted = (layout.survives() + 1..7).map(|lost| {
            let survived = sets_of(7, 7 - lost).filter(|&nodes| stripe.decodes(nodes)).count();
            json!({"lost": lost, "survived": survived, "of": sets_of(7, lost).count()})
        });
        let counted: Value = counted.filter(|losses| losses["survived"] != 0).collect();
        assert_eq!(plan["larger_losses"], counted, "{layout}");
    }
}

#[test]
fn the_default_layout_stands_beside_its_rivals() {
    let text = words("");
    for expected in [
        "(6,4,4) family-plus mbr",
        "11 packets",
        "45.8% usable",
        "1 2 3, 4 1, 2, 5, 6",
        "(6,4,4) blind mbr 4 any 2 41.7% 2.40 1.00",
        "(6,4,5) msr 5 any 2 66.7% 1.50 2.50 space",
        "Reed-Solomon 4+2 4 any 2 66.7% 1.50 4.00 space",
        "3 copies 1 any 2 33.3% 3.00 1.00",
        "optimal along the whole trade-off",
        "(1/4,1) (2/7,4/7) (4/11,4/11)",
        "gfrfs init VOLUME -n 6 -k 4 -d 4",
    ] {
        assert!(text.contains(expected), "no {expected:?} in {text}");
    }
    assert!(!text.contains("degraded"));
}

#[test]
fn it_says_what_the_paper_proves() {
    for (arguments, expected) in [
        ("-n 6 -k 3 -d 4", json!("no-choice-helps")),
        ("-n 8 -k 5 -d 6", json!("whole-tradeoff")),
        ("-k 18 -d 4 --groups 8,6,5", json!("minimum-bandwidth")),
        ("-n 19 -k 18 -d 4", Value::Null),
        ("-n 5 -k 3 -d 2", Value::Null),
        ("-n 6 -k 4 -d 4 --scheme blind", Value::Null),
    ] {
        assert_eq!(plan(arguments)["optimal"], expected, "{arguments}");
    }
}

#[test]
fn it_says_when_a_survivable_loss_leaves_no_majority() {
    assert!(
        words("-n 6 -k 3 -d 3").contains("with 3 or more of the 6 lost it needs `-o degraded`")
    );
    assert!(words("-n 5 --survive 3").contains("with 3 or more of the 5 lost"));
    assert_eq!(plan("-n 8 -k 6 -d 4")["degraded_from"], 4, "a whole family may be lost");
    assert_eq!(plan("-n 5 --survive 2")["degraded_from"], Value::Null);
}

#[test]
fn the_search_finds_the_papers_grouping() {
    let found = &plan("-n 19 --survive 1 -d 4")["layouts"][0];
    assert_eq!((&found["packets"], &found["groups"]), (&json!(38), &json!([8, 6, 5])));
    assert!(words("-n 19 --survive 1").contains("(19,18,4) mbr 8,6,5 38"));
    assert!(words("-n 19 -k 18 -d 4").contains("give 38 packets"));
}

#[test]
fn no_grouping_has_more_packets_than_the_one_found() {
    let all = all_mbr(15);
    for survive in 0..15 {
        let ranking = plan(&format!("-n 15 --survive {survive} --point mbr"));
        assert_eq!(ranking["layouts"].as_array().unwrap().len(), 14);
        for found in ranking["layouts"].as_array().unwrap() {
            let rivals = all.iter().filter(|l| found["k"] == l.k() && found["d"] == l.d());
            assert_eq!(found["packets"], rivals.map(Layout::packets).max().unwrap(), "{found}");
        }
    }
}

#[test]
fn ranked_layouts_build_and_their_init_commands_name_them() {
    assert!(words("-n 6 --survive 2").contains("* (6,4,4) mbr"));
    for (n, survive) in [(2, 1), (6, 2), (13, 3), (20, 4)] {
        let ranking = plan(&format!("-n {n} --survive {survive}"));
        let entries = ranking["layouts"].as_array().unwrap();
        assert!(entries.iter().any(|entry| entry["point"] == "msr"));
        for (place, entry) in entries.iter().enumerate() {
            assert_eq!(entry["recommended"], place == 0);
            let layout: Layout = serde_json::from_value(entry.clone()).unwrap();
            assert!(Code::build(&layout).unwrap().can_lose(u64::MAX) >= Some(survive), "{layout}");
            let init = entry["init"].as_str().unwrap().strip_prefix("gfrfs init VOLUME").unwrap();
            let named = plan(init);
            assert_eq!((&named["packets"], &named["d"]), (&entry["packets"], &entry["d"]));
        }
    }
}

#[test]
fn what_is_left_out_is_picked_and_said() {
    let output = run("-n 12 --json");
    let picked: Layout = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(picked, Layout::for_nodes(12).unwrap());
    assert!(String::from_utf8_lossy(&output.stderr).contains(&picked.to_string()));
    assert!(run("-n 12 -k 9 -d 3").stderr.is_empty());
    assert_eq!(plan("--point msr")["d"], 5);
    assert_eq!(plan("-n 14 -k 10 --point msr")["d"], 13);
    assert_eq!(plan("-n 20 -k 16 --point msr")["d"], 16);
}

#[test]
fn a_layout_that_cannot_be_built_is_still_explained() {
    let layout = Layout::new(20, 16, 19, Scheme::FamilyPlus, None, Point::Msr).unwrap();
    let plan = plan("-n 20 -k 16 -d 19 --point msr");
    assert_eq!(plan["refused"], Code::build(&layout).unwrap_err().to_string());
    assert_eq!((&plan["init"], &plan["sent_per_byte_lost"]), (&Value::Null, &json!(4.75)));
}

#[test]
fn wrong_arguments_get_a_cause_and_status_two() {
    for (arguments, cause) in [
        ("-n 1", "from 2 to 64"),
        ("-n 65 -k 1 -d 1", "from 2 to 64"),
        ("-n 18446744073709551615", "from 2 to 64"),
        ("-k 0", "choose k from 1 to 6"),
        ("-k 7", "choose k from 1 to 6"),
        ("-d 6", "choose d from 1 to 5"),
        ("-d 0", "choose d from 1 to 5"),
        ("-n 8 -d 2 --groups 4,3", "add up to n = 8"),
        ("-n 8 -d 2 --groups 18446744073709551615,9", "add up to n = 8"),
        ("-n 8 -d 2 --groups 6,2", "larger than d = 2"),
        ("-n 8 --groups 8,0", "larger than d"),
        ("-d 2 --groups 4,4 --scheme family", "only the family-plus scheme"),
        ("--groups 4,4 --scheme blind", "no groups"),
        ("-k 4 -d 3 --point msr", "needs k <= d"),
        ("-k 6 --point msr", "needs k <= d"),
        ("-n 6 --survive 6", "at most 5"),
        ("-n 6 --survive 2 -d 9", "choose d from 1 to 5"),
        ("-n 6 --survive 0 --point msr", "no such layout"),
        ("-n 6 --survive 2 --scheme blind", "blind repair"),
    ] {
        let output = run(arguments);
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2), "{arguments}: {message}");
        assert!(message.contains(cause) && output.stdout.is_empty(), "{arguments}: {message}");
    }
}

#[test]
fn a_closed_pipe_is_not_an_error() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let status = command("-n 7").stdout(writer.try_clone().unwrap()).stderr(writer).status();
    assert_eq!(status.unwrap().code(), Some(0));
}

#[test]
fn figures_are_drawn() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("figure.svg");
    let draw = |arguments: &str| {
        let output = command(arguments).arg("--svg").arg(&file).output().unwrap();
        assert!(output.status.success(), "{arguments}: {output:?}");
        let svg = std::fs::read_to_string(&file).unwrap();
        assert!(svg.starts_with("<svg") && svg.trim_end().ends_with("</svg>"), "{arguments}");
        svg
    };
    let overview = draw("-n 7 -k 4 -d 4");
    for label in ["family 0", "family -2", "hollow node", "blind", "family-plus"] {
        assert!(overview.contains(label), "{label}");
    }
    let traffic = draw("-n 60 -k 40 -d 10 --figure traffic");
    assert!(traffic.contains("family-plus sends 28% of what blind repair does"));
    for layout in ["-n 2 -k 1 -d 1", "-n 64 -k 64 -d 1", "-n 64 -k 1 -d 63", "--point msr"] {
        draw(layout);
        draw(&format!("{layout} --figure traffic"));
    }

    let output = command("--svg").arg(file.join("below-a-file.svg")).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("below-a-file.svg"));
}
