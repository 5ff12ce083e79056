use super::pool::{Pool, TB, fixed, policy};
use crate::pool::domains::{can_lose_domains, domain_holding_majority};
use crate::pool::planner::Planner;
use crate::pool::policy::Infeasible;
use crate::scheme::Point;

/// One letter for each node, with a dot for one that is in no domain.
fn domains(names: &str) -> Vec<Option<usize>> {
    names.bytes().map(|name| (name != b'.').then(|| usize::from(name - b'a'))).collect()
}

#[test]
fn a_domain_lies_in_one_family() {
    for (policy, names) in [
        (policy(2, Point::Mbr), "abcabc"),
        (policy(2, Point::Mbr), ".ab.ba"),
        (policy(2, Point::Mbr), "abcabcabc"),
        (fixed(8, 6, 4), "abcddcba"),
        (fixed(9, 6, 6), "abcabcabc"),
    ] {
        let mut pool = Pool::in_domains(policy, &vec![8; names.len()], domains(names));
        pool.fill_to(0.5, 128);
        for set in &pool.sets {
            for (position, &node) in set.nodes.iter().enumerate() {
                let domain = pool.domains[node];
                let mut helpers = set.layout.helpers(position).into_iter().map(|p| set.nodes[p]);
                assert!(domain.is_none() || helpers.all(|h| pool.domains[h] != domain), "{set:?}");
            }
        }
    }
}

#[test]
fn domains_that_leave_no_set_are_refused() {
    let refusal = |policy, names| Planner::new(&policy, &domains(names)).err();
    let expected = |width, allowed| Some(Infeasible::Domains { width, per_domain: 2, allowed });
    assert_eq!(refusal(policy(2, Point::Mbr), "aaaa"), expected(3, 2));
    assert_eq!(refusal(fixed(6, 4, 4), "aaabbc"), expected(6, 5));
    assert_eq!(refusal(policy(2, Point::Mbr), "aaa."), None);
}

#[test]
fn healing_needs_a_spare_that_the_domains_allow() {
    for (names, expected) in [("aaabbbccc", true), ("aaabbcc", false), ("aabbcc", false)] {
        let planner = Planner::new(&fixed(6, 4, 4), &domains(names)).unwrap();
        assert_eq!(planner.can_heal(&vec![TB; names.len()]), expected, "{names}");
    }
}

#[test]
fn the_worst_set_decides_how_many_domains_may_fail() {
    let names = domains("aabbc..");
    let can_lose = |sets: &[(Vec<usize>, usize)]| can_lose_domains(sets, &names);
    assert_eq!(can_lose(&[(vec![0, 2, 4, 5, 6], 2)]), 2);
    assert_eq!(can_lose(&[(vec![0, 2, 4, 5, 6], 2), (vec![4, 0, 1, 2], 2)]), 1);
    assert_eq!(can_lose(&[(vec![4, 0, 1, 2], 1)]), 0);
    assert_eq!(can_lose(&[(vec![5, 6, 70, 71], 3)]), 3);
    assert_eq!(can_lose(&[]), 5);
}

#[test]
fn half_the_nodes_in_one_domain_leave_no_majority() {
    for (names, expected) in [("abbb.c", Some(1)), ("aabbc", None), ("....", None), ("", None)] {
        assert_eq!(domain_holding_majority(&domains(names)), expected, "{names}");
    }
}
