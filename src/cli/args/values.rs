//! Values that several commands take: sizes, times and domains.

use std::str::FromStr;
use std::time::Duration;

use super::usage::Usage;
use crate::control::api::Domains;
use crate::format::NodeNumber;

/// Bytes, or a number with a unit: `K`, `M`, `G`, `T` and `P` are powers of 1024, with or without
/// `iB`, and `KB` to `PB` are powers of 1000. A fraction of a byte is dropped.
pub fn size(text: &str) -> Result<u64, String> {
    let lower = text.trim().to_ascii_lowercase();
    let number = lower.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let (whole, fraction) = number.trim_end().split_once('.').unwrap_or((number.trim_end(), ""));
    let digits = [whole, fraction].concat();
    let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    let Some(unit) = unit(&lower[number.len()..]).filter(|_| is_number) else {
        return Err(format!("{text:?} is not a size, such as 512M, 4T or 1.5TB"));
    };
    // In integers, since a float would make 4.1TB one byte short.
    let push = |sum: u64, digit: u8| sum.checked_mul(10)?.checked_add(u64::from(digit - b'0'));
    let shift = |sum: u64, digit: u8| (sum + u64::from(digit - b'0') * unit) / 10;
    let part = fraction.bytes().rev().fold(0, shift);
    (whole.bytes().try_fold(0, push))
        .and_then(|whole| whole.checked_mul(unit)?.checked_add(part))
        .ok_or_else(|| format!("{text:?} is too large: a size is less than 16 EiB"))
}

fn unit(name: &str) -> Option<u64> {
    if matches!(name, "" | "b") {
        return Some(1);
    }
    let (prefix, rest) = name.split_at_checked(1)?;
    let power = "kmgtp".find(prefix)? as u32 + 1;
    match rest {
        "" | "i" | "ib" => Some(1024u64.pow(power)),
        "b" => Some(1000u64.pow(power)),
        _ => None,
    }
}

/// Seconds, or a number with one of the units `ms`, `s`, `m`, `h` and `d`.
pub fn duration(text: &str) -> Option<Duration> {
    let lower = text.trim().to_ascii_lowercase();
    let number = lower.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let unit = match &lower[number.len()..] {
        "ms" => 0.001,
        "" | "s" | "sec" => 1.0,
        "m" | "min" => 60.0,
        "h" => 3600.0,
        "d" => 86_400.0,
        _ => return None,
    };
    Duration::try_from_secs_f64(number.trim().parse::<f64>().ok()? * unit).ok()
}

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
    super::domains::check_distinct(&domains.values().map(String::as_str).collect())?;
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_exact_in_either_kind_of_unit() {
        for (text, bytes) in [
            ("0", 0),
            ("512", 512),
            ("512B", 512),
            ("64K", 64 << 10),
            ("64kB", 64_000),
            ("3MiB", 3 << 20),
            (" 2 g ", 2 << 30),
            (".5Gi", 1 << 29),
            ("4T", 4 << 40),
            ("1.5TB", 1_500_000_000_000),
            ("4.1TB", 4_100_000_000_000),
            ("0.9999999999999999999999999999999999999999P", (1 << 50) - 1),
            ("18446744073709551615", u64::MAX),
        ] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in ["", "T", ".", "-1", "+1", "1e3", "nan", "1.2.3", "4X", "4TT", "1é", "1 2"] {
            assert!(size(text).unwrap_err().contains("not a size"), "{text}");
        }
        for text in ["18446744073709551616", "16384P"] {
            assert!(size(text).unwrap_err().contains("too large"), "{text}");
        }
    }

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
}
