//! The example and the table of `docs/guide/capacity.md`.

use super::page::{Procedure, headings, sections};
use crate::support::Lab;

const PAGE: &str = "docs/guide/capacity.md";

#[test]
fn the_example() {
    let lab = Lab::new();
    assert_eq!(headings(PAGE), ["Capacity"]);
    Procedure::under(PAGE, "Capacity").run_next(&lab)[0].prints("20.00 TB").prints("24.00 TB");
}

#[test]
fn the_table_agrees_with_plan() {
    let lab = Lab::new();
    let lines = sections(PAGE).into_iter().flat_map(|section| section.prose);
    let rows: Vec<String> = lines.filter(|line| line.starts_with('|')).skip(2).collect();
    assert!(!rows.is_empty());
    for row in rows {
        let cells: Vec<&str> = row.split('|').map(str::trim).skip(1).collect();
        let sizes = cells[0].replace(',', "TB,") + "TB";
        let plan = lab.run(&format!("gfrfs plan --sizes {sizes} --json")).succeeds().json();
        for (point, stated) in cells[1..3].iter().enumerate() {
            let bytes = plan["points"][point]["usable_bytes"].as_f64().unwrap();
            assert_eq!(format!("{:.1}", bytes / 1e12), *stated, "{row}");
        }
    }
}
