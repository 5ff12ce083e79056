use super::pool::{ALL, Pool, TB, fixed, policy, single_stripe, vectors};
use crate::pool::set::mask_of;
use crate::scheme::Point;

fn assert_fills(pool: &mut Pool, shares: u32) {
    let promised = pool.capacity();
    let total = pool.total();
    let written = pool.fill(shares);
    let error = (promised - written) / total;
    assert!(error.abs() < 0.02, "{} in {shares} shares: off by {error}", pool.name);
}

#[test]
fn filling_reaches_the_capacity_and_leaves_nothing_to_rebalance() {
    for (empty, _) in vectors() {
        for shares in [128, 2000] {
            let mut pool = empty.clone();
            pool.fill_to(0.6, shares);
            let mut partly = pool.clone();
            assert_fills(&mut pool, shares);
            assert!(pool.stored() > 0.98 * empty.capacity(), "{}", pool.name);
            for pool in [&mut partly, &mut pool] {
                pool.cut();
                let (moves, _) = pool.planner.rebalance(&pool.view(), &pool.free, ALL);
                assert_eq!(moves, [], "{} in {shares} shares", pool.name);
            }
        }
    }
}

#[test]
fn capacity_stays_true_and_sets_stay_few_through_a_pools_life() {
    let mut rng = fastrand::Rng::with_seed(2);
    for nodes in [5, 6, 7, 8, 8, 9, 10, 12, 12, 16, 24, 40, 64, 64] {
        let mut pool = Pool::random(&mut rng, nodes);
        for shares in [1000, 128, 500, 128, 300] {
            assert_fills(&mut pool, shares);
            pool.delete(&mut rng);
            pool.free[rng.usize(..nodes)] += 5 * TB;
            pool.free[rng.usize(..nodes)] /= 3;
        }
        assert!(pool.sets.len() < 400, "{}: {} sets", pool.name, pool.sets.len());
    }
}

#[test]
fn equal_nodes_leave_one_out_where_that_holds_as_much() {
    for (nodes, survive, width) in [(3, 1, 2), (5, 1, 4), (8, 2, 7), (6, 2, 6), (7, 2, 7)] {
        let pool = Pool::new(policy(survive, Point::Mbr), &vec![1; nodes]);
        let widths =
            Vec::from_iter(pool.planner.plan(&pool.free).layouts.iter().map(|it| it.0.n()));
        assert_eq!(widths, [width], "{}", pool.name);
    }
}

#[test]
fn other_equal_nodes_up_to_eight_are_one_stripe_until_one_is_full() {
    let at_mbr = [2, 4, 5, 6, 7].map(|nodes| (nodes, Point::Mbr));
    for (nodes, point) in (2..=8).map(|nodes| (nodes, Point::Msr)).chain(at_mbr) {
        let stripe = single_stripe(nodes, point);
        let mut pool = Pool::new(policy(nodes - stripe.k(), point), &vec![1; nodes]);
        for (node, free) in pool.free.iter_mut().enumerate() {
            *free -= [0, 2, 1][node % 3] * TB / 100;
        }
        assert_eq!(pool.planner.plan(&pool.free).layouts[0].0, stripe);
        let promised = pool.capacity();
        while !pool.free.contains(&0) {
            let set = pool.write(promised / 500.0, 0).unwrap();
            assert_eq!(set.layout, stripe);
        }
        let rotates = point == Point::Msr && stripe.k() > 1;
        assert_eq!(pool.sets.len(), if rotates { nodes.div_ceil(nodes - stripe.k()) } else { 1 });
        assert_eq!(pool.sets[0].nodes, Vec::from_iter(0..nodes));
        pool.fill(500);
        assert!((pool.stored() / promised - 1.0).abs() < 0.005, "{}", pool.name);
    }
}

#[test]
fn at_msr_every_node_holds_as_much_parity() {
    let mut pool = Pool::new(policy(2, Point::Msr), &[1; 6]);
    pool.fill_to(0.5, 600);
    let parity = |node| {
        let sets = pool.sets.iter().filter(|set| set.nodes[4..].contains(&node));
        sets.map(|set| set.bytes as f64).sum::<f64>() / pool.used(node) as f64
    };
    assert!((0..6).all(|node| (parity(node) - 1.0 / 3.0).abs() < 0.01));
}

#[test]
fn a_fixed_layout_over_all_nodes_is_one_set_in_order() {
    for (policy, sizes) in
        [(fixed(6, 4, 4), &[4, 16, 8, 8, 12, 5][..]), (fixed(3, 3, 2), &[5, 4, 6])]
    {
        let mut pool = Pool::new(policy, sizes);
        assert_fills(&mut pool, 200);
        assert_eq!(pool.sets.len(), 1);
        assert_eq!(pool.sets[0].nodes, Vec::from_iter(0..sizes.len()));
        assert_eq!(pool.sets[0].bytes, 4 * TB);
    }
}

#[test]
fn a_set_has_no_more_away_nodes_than_its_width_needs() {
    // Twelve nodes make sets of seven at this point, and six make sets of six.
    for (nodes, away, width, expected) in
        [(12, 0b1_0011, 7, 0), (12, 0b11_1111, 7, 1), (6, 0b10, 6, 1)]
    {
        let mut pool = Pool::new(policy(2, Point::Mbr), &vec![8; nodes]);
        pool.fill_to(0.3, 128);
        for _ in 0..20 {
            let set = pool.write(TB as f64 / 10.0, away).unwrap();
            assert_eq!(
                (set.layout.n(), (mask_of(&set.nodes) & away).count_ones()),
                (width, expected)
            );
        }
    }
}

#[test]
fn a_new_node_is_used_at_once_and_an_older_policys_sets_are_not() {
    let mut pool = Pool::new(policy(1, Point::Mbr), &[8; 12]);
    pool.fill_to(0.2, 200);
    pool.add(8, None);
    assert!(pool.write(1e9, 0).unwrap().nodes.contains(&12));
    pool.policy.survive = 2;
    pool.add(8, None);
    // Each write checks what its set survives.
    assert_fills(&mut pool, 200);
}
