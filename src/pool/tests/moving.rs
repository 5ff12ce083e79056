use std::collections::HashSet;

use super::pool::{ALL, POINTS, Pool, TB, fixed, policy};
use crate::pool::set::{Move, bit, mask_of};
use crate::scheme::Point;

/// Rebalances once, checks the gain that was promised, and returns the bytes moved.
fn rebalance(pool: &mut Pool, able: u64) -> u64 {
    let before = pool.capacity();
    let (moves, gain) = pool.planner.rebalance(&pool.view(), &pool.free, able);
    for (index, step) in moves.iter().enumerate() {
        let from = pool.sets[step.set].nodes[step.position];
        assert_eq!((bit(from) | bit(step.to)) & !able, 0);
        assert!(moves[..index].iter().all(|other| other.set != step.set));
    }
    let moved = pool.apply(&moves).iter().sum();
    assert!((pool.capacity() - before - gain as f64).abs() < 0.005 * pool.total(), "{}", pool.name);
    assert_eq!(gain > 0, moved > 0);
    moved
}

fn evacuate(pool: &Pool, from: u64) -> (Vec<Move>, Vec<(usize, usize)>) {
    pool.planner.evacuate(&pool.view(), &pool.free, from, ALL)
}

#[test]
fn a_seventh_disk_adds_its_share_and_only_what_ends_on_it_moves() {
    for policy in [policy(2, Point::Mbr), policy(2, Point::Msr), fixed(6, 4, 4)] {
        for full in [0.8, 1.0] {
            let mut pool = Pool::new(policy.clone(), &[8; 6]);
            let before = pool.capacity();
            pool.fill_to(full, 200);
            pool.add(8, None);
            pool.cut();
            assert_eq!(rebalance(&mut pool, !bit(6)), 0);
            assert_eq!(rebalance(&mut pool, ALL), pool.used(6));
            assert_eq!(rebalance(&mut pool, ALL), 0);
            pool.fill(500);
            let gain = pool.stored() / before - 1.0;
            assert!(gain >= 0.155, "{} at {full}: {gain}", pool.name);
        }
    }
}

#[test]
fn nothing_moves_while_new_data_can_even_the_pool_out() {
    let mut pool = Pool::new(policy(2, Point::Mbr), &[8; 12]);
    pool.fill_to(0.3, 200);
    pool.add(8, None);
    pool.cut();
    assert_eq!(rebalance(&mut pool, ALL), 0);
}

#[test]
fn one_rebalance_after_one_new_disk_is_enough() {
    let mut rng = fastrand::Rng::with_seed(3);
    let mut gained = 0;
    for nodes in [5, 6, 7, 8, 9, 10, 12, 16, 24, 63].repeat(2) {
        let mut pool = Pool::random(&mut rng, nodes);
        pool.fill_to(0.95, 200);
        pool.cut();
        assert_eq!(rebalance(&mut pool, ALL), 0, "{}", pool.name);
        pool.add(rng.u64(8..=20), pool.domains[0]);
        gained += usize::from(rebalance(&mut pool, ALL) > 0);
        assert_eq!(rebalance(&mut pool, ALL), 0, "{}", pool.name);
    }
    assert!(gained >= 10, "{gained}");
}

#[test]
fn the_rebuild_of_one_of_twelve_nodes_spreads() {
    for (point, shares) in POINTS.into_iter().flat_map(|p| [3, 5, 20, 100].map(|n| (p, n))) {
        let mut pool = Pool::new(policy(2, point), &[8; 12]);
        let share = pool.capacity() / 128.0;
        for _ in 0..shares {
            pool.write(share, 0);
        }
        let distinct: HashSet<u64> = pool.sets.iter().map(|set| mask_of(&set.nodes)).collect();
        assert!(distinct.len() >= shares.min(5), "{:?}", pool.sets);
        pool.cut();
        for lost in 0..12 {
            let (moves, stuck) = evacuate(&pool, bit(lost));
            let mut healed = pool.clone();
            let most = healed.apply(&moves).into_iter().max().unwrap();
            assert_eq!((stuck.len(), healed.used(lost)), (0, 0));
            let part = most as f64 / pool.used(lost) as f64;
            assert!(part <= 0.45, "{point}, {shares} shares, node {lost}: {part}");
        }
    }
}

#[test]
fn evacuating_keeps_capacity_where_spreading_would_cost_it() {
    // The two large nodes have room that nothing else can use.
    let mut pool = Pool::new(fixed(4, 2, 3), &[1; 4]);
    pool.fill(128);
    for size in [2, 2, 2, 50, 50] {
        pool.add(size, None);
    }
    pool.cut();
    let (moves, _) = evacuate(&pool, bit(0));
    let received = pool.apply(&moves);
    assert_eq!(received[7] + received[8], TB);
    assert!(received[7].abs_diff(received[8]) < TB / 20);
}

#[test]
fn positions_outside_the_pool_move_and_those_with_no_home_are_named() {
    let mut pool = Pool::new(fixed(4, 2, 3), &[1; 4]);
    pool.fill(128);
    pool.cut();
    assert_eq!(evacuate(&pool, bit(2)), (vec![], (0..64).map(|set| (set, 2)).collect()));

    pool.add(0, None);
    pool.free[4] = TB / 2 + 64;
    for set in &mut pool.sets {
        set.nodes[1] = 70;
    }
    let (moves, stuck) = evacuate(&pool, 0);
    assert_eq!((moves.len(), stuck.len()), (32, 32));
    assert!(moves.iter().all(|step| (step.position, step.to) == (1, 4)));
    assert_eq!(pool.planner.evacuate(&pool.view(), &pool.free, 0, !bit(4)).0, []);
}

#[test]
fn evacuating_leaves_behind_only_what_no_node_can_take() {
    let mut rng = fastrand::Rng::with_seed(4);
    for nodes in [6, 8, 9, 12, 16, 24, 64].repeat(2) {
        let mut pool = Pool::random(&mut rng, nodes);
        pool.fill_to(0.7, 128);
        pool.cut();
        let from = bit(rng.usize(..nodes)) | bit(rng.usize(..nodes));
        let (moves, stuck) = evacuate(&pool, from);
        pool.apply(&moves);
        let left = pool.sets.iter().map(|set| (mask_of(&set.nodes) & from).count_ones() as usize);
        assert_eq!(left.sum::<usize>(), stuck.len(), "{}", pool.name);
        assert_eq!(evacuate(&pool, from), (vec![], stuck), "{}", pool.name);
    }
}
