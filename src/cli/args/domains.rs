//! Telling a new domain from a slip in the name of a known one.
//!
//! Two names for one enclosure let it take more pieces of a stripe than may be lost.

use std::collections::BTreeSet;

use super::usage::Usage;
use crate::control::api::Status;

/// A name without its case, spaces and punctuation. A mark between digits stays, as in an address.
fn folded(name: &str) -> String {
    let lower = name.to_lowercase();
    let mut folded = String::new();
    for word in lower.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()) {
        if folded.ends_with(char::is_numeric) && word.starts_with(char::is_numeric) {
            folded.push('.');
        }
        folded += word;
    }
    if folded.is_empty() { lower } else { folded }
}

/// Whether two names are numbered or lettered in turn, as `shelf1` and `shelf2` or `rack-a` and `rack-b`.
fn are_of_a_series(a: &str, b: &str) -> bool {
    fn split(name: &str) -> (&str, &str) {
        let stem = name.trim_end_matches(char::is_numeric);
        let mut rest = name.chars();
        let last = rest.next_back();
        let is_lettered = last.is_some_and(char::is_uppercase)
            && rest.as_str().ends_with(char::is_lowercase)
            || !rest.as_str().ends_with(char::is_alphanumeric);
        name.split_at(if stem == name && is_lettered { rest.as_str().len() } else { stem.len() })
    }
    let ((stem, mark), (other_stem, other_mark)) = (split(a), split(b));
    let value = |mark: &'_ str| mark.trim_start_matches('0').to_owned();
    stem == other_stem
        && !mark.is_empty()
        && !other_mark.is_empty()
        && value(mark) != value(other_mark)
}

fn are_alike(a: &str, b: &str) -> bool {
    let (one, other) = (folded(a), folded(b));
    let shorter = one.chars().count().min(other.chars().count());
    let slips = strsim::osa_distance(&one, &other);
    shorter > 2 && slips <= 1 + shorter / 8 && !are_of_a_series(a, b)
}

/// Refuses `name` if it is one of `others` written in another way, and warns if it is nearly so.
fn compare<'a>(name: &str, others: impl Iterator<Item = &'a str>) -> Result<(), Usage> {
    for other in others.filter(|&other| other != name) {
        if folded(name) == folded(other) {
            return Err(Usage(format!(
                "the domains {other:?} and {name:?} differ only in case or punctuation. Write one \
                 enclosure's name in one way, or give two enclosures names that differ more"
            )));
        } else if are_alike(name, other) {
            log::warn!(
                "{other:?} and {name:?} count as two domains. If they are one enclosure, its loss may \
                 cost files until `gfrfs reshape --domain` gives them one name"
            );
        }
    }
    Ok(())
}

/// Checks the names of one command line against each other.
pub fn check_distinct(names: &BTreeSet<&str>) -> Result<(), Usage> {
    names
        .iter()
        .enumerate()
        .try_for_each(|(at, name)| compare(name, names.iter().copied().take(at)))
}

/// The names that the volume has.
pub fn known(status: &Status) -> BTreeSet<&str> {
    status.nodes.iter().filter_map(|node| node.domain.as_deref()).collect()
}

pub fn listed<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    names.into_iter().map(|name| format!("{name:?}")).collect::<Vec<_>>().join(", ")
}

/// Checks the domain that new nodes are put in, and says so if that is a new one.
pub fn check_for_new_nodes(status: &Status, name: Option<&str>) -> Result<(), Usage> {
    let known = known(status);
    match name {
        None if known.is_empty() => {}
        None => log::warn!(
            "in no named domain, each new node counts as a domain of its own, beside {}",
            listed(known)
        ),
        Some(name) if known.contains(name) => {}
        Some(name) if known.is_empty() => log::warn!(
            "{name:?} is a new domain, and the first. Each other node counts as a domain of its own"
        ),
        Some(name) => {
            compare(name, known.iter().copied())?;
            log::warn!("{name:?} is a new domain, beside {}", listed(known));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_and_punctuation_make_no_other_name() {
        for (a, b) in [("left", "Left"), ("rack 1", "RACK_1"), ("rack-1", "rack1"), ("É", "é")] {
            assert!(check_distinct(&[a, b].into()).is_err(), "{a} {b}");
        }
        assert!(check_distinct(&["10.1.11", "10.11.1", "+", "-"].into()).is_ok());
    }

    #[test]
    fn a_slip_is_told_from_the_next_of_a_series() {
        let slips = [
            ("left", "lfet"),
            ("left", "lef"),
            ("left", "l\u{435}ft"),
            ("bay1", "bay01"),
            ("bay", "bay1"),
        ];
        for (a, b) in slips {
            assert!(are_alike(a, b), "{a} {b}");
        }
        for (a, b) in
            [("a", "b"), ("bay1", "bay2"), ("bay-a", "bay-b"), ("bayA", "bayB"), ("left", "right")]
        {
            assert!(!are_alike(a, b), "{a} {b}");
        }
    }
}
