//! Reads the commands out of a Markdown page, and runs them.

use std::collections::VecDeque;

use crate::support::{Lab, Outcome};

/// The lines of a code block, each a command.
pub type Block = Vec<String>;

/// What stands between a heading and the next.
pub struct Section {
    pub heading: String,
    pub blocks: Vec<Block>,
    /// The other lines, tables included.
    pub prose: Vec<String>,
}

pub fn sections(page: &str) -> Vec<Section> {
    let text = std::fs::read_to_string(Lab::repository(page)).unwrap();
    let (mut lines, mut sections) = (text.lines().map(str::trim), Vec::new());
    while let Some(line) = lines.next() {
        if line.starts_with('#') {
            let heading = line.trim_start_matches(['#', ' ']).into();
            sections.push(Section { heading, blocks: Vec::new(), prose: Vec::new() });
            continue;
        }
        let section = sections.last_mut().expect("a page begins with its title");
        if line.starts_with("```") {
            let block = lines.by_ref().take_while(|line| *line != "```");
            section.blocks.push(block.map(String::from).collect());
        } else {
            section.prose.push(line.into());
        }
    }
    sections
}

/// Runs a command, which must succeed unless its comment says "exits with N".
#[track_caller]
pub fn run(lab: &Lab, command: &str) -> Outcome {
    let stated = command.split_once("# exits with ").map(|(_, rest)| rest[..1].parse().unwrap());
    let outcome = lab.run(command);
    eprintln!("{outcome}");
    if !outcome.is_rm_outrun_by_a_writer() {
        outcome.exits(stated.unwrap_or(0));
    }
    outcome
}

/// The blocks under one heading. A test that leaves any of them out fails.
pub struct Procedure(VecDeque<Block>);

impl Procedure {
    pub fn under(page: &str, heading: &str) -> Procedure {
        let mut found = sections(page).into_iter().filter(|section| section.heading == heading);
        let section = found.next().unwrap_or_else(|| panic!("{page} has no {heading:?}"));
        assert!(found.next().is_none(), "{page} has {heading:?} twice");
        Procedure(section.blocks.into())
    }

    #[track_caller]
    pub fn next_block(&mut self) -> Block {
        self.0.pop_front().expect("the page has no further block")
    }

    #[track_caller]
    pub fn run_next(&mut self, lab: &Lab) -> Vec<Outcome> {
        self.next_block().iter().map(|command| run(lab, command)).collect()
    }
}

impl Drop for Procedure {
    fn drop(&mut self) {
        assert!(self.0.is_empty() || std::thread::panicking(), "no test runs {:?}", self.0);
    }
}

/// The headings that have blocks.
pub fn headings(page: &str) -> Vec<String> {
    let with_blocks = sections(page).into_iter().filter(|section| !section.blocks.is_empty());
    with_blocks.map(|section| section.heading).collect()
}
