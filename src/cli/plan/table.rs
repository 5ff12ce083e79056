//! Tables and paragraphs.

use comfy_table::CellAlignment;

use crate::cli::term::plain_table;

const LINE: usize = 100;

/// An indented table without rules, whose first `left` columns are text and the others numbers.
pub(super) fn table(header: &[&str], left: usize, rows: Vec<Vec<String>>) -> String {
    let mut table = plain_table(header, rows);
    table.column_iter_mut().skip(left).for_each(|c| c.set_cell_alignment(CellAlignment::Right));
    table.lines().map(|line| format!(" {}\n", line.trim_end())).collect()
}

/// Breaks text into lines at spaces.
pub(super) fn wrap(indent: &str, text: &str) -> String {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split(' ') {
        match lines.last_mut() {
            Some(line) if line.len() + word.len() < LINE => *line += &format!(" {word}"),
            _ => lines.push(format!("{indent}{word}")),
        }
    }
    lines.join("\n") + "\n"
}
