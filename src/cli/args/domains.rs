//! Reading failure domains, and telling a new one from a typo in the name of a known one.
//!
//! Two names for one enclosure let it take more pieces of a stripe than may be lost.

use std::collections::BTreeSet;
use std::str::FromStr;

use super::usage::Usage;
use crate::control::api::{Domains, Status};
use crate::format::NodeNumber;

/// `NAME=1,2`: nodes that can fail together.
#[derive(Clone, Debug)]
pub struct DomainArg {
    pub name: String,
    /// Numbered from 1, in the order given, and each only once.
    pub nodes: Vec<u32>,
}

impl FromStr for DomainArg {
    type Err = String;

    fn from_str(text: &str) -> Result<DomainArg, String> {
        let Some((name, numbers)) = text.rsplit_once('=') else {
            return Err(format!("{text:?} is not a name and node numbers, such as shelf=1,2"));
        };
        let name = domain_name(name)?;
        let mut nodes = Vec::new();
        for number in numbers.split(',') {
            let Some(node) = number.trim().parse().ok().filter(|&node| node > 0) else {
                return Err(format!("{number:?} is not a node's number; they count from 1"));
            };
            if !nodes.contains(&node) {
                nodes.push(node);
            }
        }
        Ok(DomainArg { name, nodes })
    }
}

/// A domain's name, without the spaces around it.
pub fn domain_name(text: &str) -> Result<String, String> {
    if text.chars().any(char::is_control) {
        return Err(format!("a domain's name cannot have control characters, as {text:?} does"));
    }
    match text.trim() {
        name if name.contains(['=', ',']) => {
            Err(format!("{name:?} is not one name, such as shelf: it has = or a comma"))
        }
        "" => Err("a domain needs a name, such as shelf".into()),
        name => Ok(name.into()),
    }
}

/// The domain of each node that `args` name. Arguments with the same name are one domain.
pub fn domains_by_number(args: &[DomainArg]) -> Result<Domains, Usage> {
    let mut domains = Domains::new();
    for DomainArg { name, nodes } in args {
        for &number in nodes {
            if let Some(other) =
                domains.insert(NodeNumber(number), name.clone()).filter(|it| it != name)
            {
                return Err(Usage(format!(
                    "node {number} is in both {other:?} and {name:?}; give it one domain"
                )));
            }
        }
    }
    check_distinct(&domains.values().map(String::as_str).collect())?;
    Ok(domains)
}

/// The domain of each of some nodes, which are numbered from 1 without gaps.
pub struct IndexedDomains {
    pub names: Vec<String>,
    /// For each node, an index into `names`.
    pub of_node: Vec<Option<usize>>,
}

impl IndexedDomains {
    pub fn assign(args: &[DomainArg], nodes: usize) -> Result<IndexedDomains, Usage> {
        IndexedDomains::of(&domains_by_number(args)?, nodes)
    }

    pub fn of(named: &Domains, nodes: usize) -> Result<IndexedDomains, Usage> {
        let mut names = Vec::<String>::new();
        let mut of_node = vec![None; nodes];
        for (NodeNumber(number), name) in named.clone() {
            let Some(domain) = of_node.get_mut(number as usize - 1) else {
                return Err(Usage(format!(
                    "the domain {name:?} has node {number}, but the nodes are 1 to {nodes}"
                )));
            };
            if !names.contains(&name) {
                names.push(name.clone());
            }
            *domain = names.iter().position(|known| *known == name);
        }
        Ok(IndexedDomains { names, of_node })
    }
}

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
    let typos = strsim::osa_distance(&one, &other);
    shorter > 2 && typos <= 1 + shorter / 8 && !are_of_a_series(a, b)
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
fn check_distinct(names: &BTreeSet<&str>) -> Result<(), Usage> {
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
    fn a_domain_is_a_name_and_numbers_from_one() {
        for (text, name, nodes) in
            [("a=1,2", "a", &[1, 2][..]), (" rack 3 é = 7, 2,7", "rack 3 é", &[7, 2])]
        {
            let domain: DomainArg = text.parse().unwrap();
            assert_eq!((domain.name.as_str(), domain.nodes.as_slice()), (name, nodes));
        }
        for text in
            ["", "a", "=1", " =1", "a=", "a=0", "a=1,", "a=x", "a=4294967296", "a\nb=1", "a=1,b=2"]
        {
            assert!(text.parse::<DomainArg>().is_err(), "{text}");
        }
    }

    #[test]
    fn case_and_punctuation_make_no_other_name() {
        for (a, b) in [("left", "Left"), ("rack 1", "RACK_1"), ("rack-1", "rack1"), ("É", "é")] {
            assert!(check_distinct(&[a, b].into()).is_err(), "{a} {b}");
        }
        assert!(check_distinct(&["10.1.11", "10.11.1", "+", "-"].into()).is_ok());
    }

    #[test]
    fn a_typo_is_told_from_the_next_of_a_series() {
        let typos = [
            ("left", "lfet"),
            ("left", "lef"),
            ("left", "l\u{435}ft"),
            ("bay1", "bay01"),
            ("bay", "bay1"),
        ];
        for (a, b) in typos {
            assert!(are_alike(a, b), "{a} {b}");
        }
        for (a, b) in
            [("a", "b"), ("bay1", "bay2"), ("bay-a", "bay-b"), ("bayA", "bayB"), ("left", "right")]
        {
            assert!(!are_alike(a, b), "{a} {b}");
        }
    }
}
