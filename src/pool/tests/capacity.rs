use super::pool::{ALL, POINTS, Pool, TB, fixed, policy, single_stripe, vectors};
use crate::code::Code;
use crate::pool::planner::Planner;
use crate::pool::policy::Infeasible;
use crate::pool::set::{Set, rate};
use crate::scheme::{Layout, Point, Scheme};

#[test]
fn capacity_reaches_the_reference_and_the_plan_adds_up() {
    for (pool, usable) in vectors() {
        let plan = pool.planner.plan(&pool.free);
        let ratio = plan.usable as f64 / usable;
        assert!(ratio > 0.9999, "{}: {ratio}", pool.name);
        // The reference has no set wider than eight.
        assert!(ratio < 1.0001 || plan.layouts.iter().any(|(l, _)| l.n() > 8), "{}", pool.name);
        assert_eq!(plan.usable, pool.planner.capacity(&pool.free));

        let files: u64 = plan.layouts.iter().map(|(_, bytes)| bytes).sum();
        let raw: f64 = plan.layouts.iter().map(|(l, bytes)| *bytes as f64 * l.overhead()).sum();
        let given: u64 = plan.given.iter().sum();
        assert!(files.abs_diff(plan.usable) < 100, "{}", pool.name);
        assert!(given.abs_diff(raw as u64) < 1000, "{}: {plan:?}", pool.name);
        assert!(plan.layouts.is_sorted_by(|a, b| a.1 >= b.1));
    }
}

#[test]
fn a_pool_holds_nearly_what_one_stripe_over_all_nodes_does() {
    for (nodes, point) in (2..=64).flat_map(|nodes| POINTS.map(|point| (nodes, point))) {
        let stripe = single_stripe(nodes, point);
        let pool = Pool::new(policy(nodes - stripe.k(), point), &vec![1; nodes]);
        let ratio = pool.capacity() / (rate(&stripe) * TB as f64);
        assert!(ratio > 0.9599, "{}: {ratio}", pool.name);
        let heals = nodes > 8 || point == Point::Mbr && [3, 8].contains(&nodes);
        assert_eq!(pool.planner.can_heal(&pool.free), heals, "{}", pool.name);
        assert!(nodes <= 8 || pool.planner.layouts().iter().all(|layout| layout.n() < nodes));
    }
}

#[test]
fn every_layout_has_a_small_code() {
    let mut seen = std::collections::HashSet::new();
    for nodes in [2, 5, 8, 9, 13, 24, 64] {
        for survive in [1, 2, 3, 4, nodes / 2, nodes - 1].into_iter().filter(|&f| f < nodes) {
            for point in POINTS {
                let planner = Planner::new(&policy(survive, point), &vec![None; nodes]).unwrap();
                for layout in planner.layouts().iter().filter(|&l| seen.insert(l.clone())) {
                    let code = Code::build(layout).unwrap();
                    assert!(layout.survives() >= survive, "{layout}");
                    assert!(code.stored(0).len() <= 64 && code.data_strips() <= 1024, "{layout}");
                }
            }
        }
    }
}

#[test]
fn what_no_pool_can_do_is_refused_with_the_reason() {
    let refusal = |policy, nodes| Planner::new(&policy, &vec![None; nodes]).unwrap_err();
    for nodes in [0, 1, 65] {
        assert_eq!(refusal(policy(1, Point::Mbr), nodes), Infeasible::Nodes { nodes });
    }
    for survive in [0, 4, usize::MAX] {
        let expected = Infeasible::Survive { survive, nodes: 4 };
        assert_eq!(refusal(policy(survive, Point::Msr), 4), expected);
    }
    assert_eq!(refusal(fixed(6, 4, 4), 5), Infeasible::TooFewNodes { width: 6, nodes: 5 });
    let mut huge = policy(4, Point::Msr);
    huge.layout = Layout::new(20, 16, 19, Scheme::FamilyPlus, None, Point::Msr).ok();
    assert!(matches!(refusal(huge, 20), Infeasible::NoCode { .. }));
}

#[test]
fn extreme_and_malformed_input_gets_sound_answers() {
    let mut rng = fastrand::Rng::with_seed(1);
    let size = |rng: &mut fastrand::Rng| [0, 1, 7, TB, u64::MAX / 3, u64::MAX][rng.usize(..6)];
    let layouts = [fixed(6, 4, 4), fixed(3, 3, 2)].map(|policy| policy.layout.unwrap());
    for _ in 0..1500 {
        let nodes = [2, 3, 6, 9, 20, 64][rng.usize(..6)];
        let domains: Vec<_> = (0..nodes).map(|_| rng.bool().then(|| rng.usize(..3))).collect();
        let policy = policy(rng.usize(1..nodes.min(5)), POINTS[rng.usize(..2)]);
        let Ok(planner) = Planner::new(&policy, &domains) else { continue };
        let free: Vec<u64> = (0..rng.usize(nodes - 1..nodes + 2)).map(|_| size(&mut rng)).collect();
        let mut set = |_| Set {
            layout: rng
                .choice(layouts.iter().chain(planner.layouts()).collect::<Vec<_>>())
                .unwrap(),
            nodes: (0..rng.usize(..8)).map(|_| rng.usize(..nodes + 3)).collect(),
            bytes: size(&mut rng),
        };
        let sets: Vec<Set> = (0..6).map(&mut set).collect();

        let plan = planner.plan(&free);
        assert!(plan.given.iter().zip(&free).all(|(given, free)| given <= free));
        let choice = planner.next_set(&free, rng.u64(..), &sets);
        assert_eq!(choice.is_some(), plan.usable > 0, "{policy:?} {domains:?} {free:?}");
        let (evened, _) = planner.rebalance(&sets, &free, ALL);
        let (evacuated, _) = planner.evacuate(&sets, &free, rng.u64(..), ALL);
        for step in evened.iter().chain(&evacuated) {
            assert!(step.to < nodes && !sets[step.set].nodes.contains(&step.to));
            assert!(free.get(step.to).unwrap_or(&0) >= &sets[step.set].bytes);
        }
    }
}
