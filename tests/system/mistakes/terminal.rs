//! What people type, and what a narrow terminal shows.

use crate::support::{Lab, Volume};

#[test]
fn names_are_taken_in_any_case() {
    let lab = Lab::new();
    lab.sh("gfrfs init one --point MSR; gfrfs init two --scheme Family --point Mbr");
    let layouts = "for v in one two; do gfrfs status $v --json | jq -r '.layout | .scheme + \" \" + .point'; done";
    assert_eq!(lab.sh(layouts), "family-plus msr\nfamily mbr");
    lab.run(
        "gfrfs plan -k 6 -d 2 --scheme FamilyPlus --groups '5, 3' --svg a.svg --figure Overview",
    )
    .succeeds()
    .prints("--groups 5,3");
}

#[test]
fn a_progress_bar_fits_the_terminal() {
    let lab = Lab::new();
    Volume::mounted(&lab, "").filled(4).umount();
    for columns in [80, 30] {
        let shown = lab.sh(&format!(
            r"TERM=xterm script -qec 'stty cols {columns} rows 24; gfrfs export vol {columns}' /dev/null |
              sed 's/\x1b\[[0-9;?]*[a-zA-Z]/\n/g'"
        ));
        let bars: Vec<_> = shown.split(['\r', '\n']).filter(|line| line.contains(" [")).collect();
        assert!(!bars.is_empty() && bars.iter().all(|bar| bar.len() <= columns), "{shown}");
    }
}
