use super::pool::{Pool, TB, policy, vectors};
use crate::pool::auto::Filling;
use crate::pool::planner::Planner;
use crate::pool::policy::Policy;
use crate::scheme::Point;

fn at(filling: &Filling, point: Point) -> u64 {
    filling.contents().filter(|(layout, _)| layout.point() == point).map(|(_, bytes)| bytes).sum()
}

#[test]
fn it_is_all_mbr_to_two_fifths_and_holds_what_msr_does() {
    let mut rng = fastrand::Rng::with_seed(3);
    let random = (0..60).map(|index| Pool::random(&mut rng, 5 + index % 12));
    for pool in vectors().into_iter().map(|(pool, _)| pool).chain(random) {
        let survive = pool.policy.survive;
        let planner = Planner::new(&Policy::auto(survive), &pool.domains).unwrap();
        let msr = Planner::new(&policy(survive, Point::Msr), &pool.domains).unwrap();
        let promised = msr.capacity(&pool.free);
        assert!(planner.capacity(&pool.free).abs_diff(promised) < promised / 1000, "{}", pool.name);

        let mut filling = Filling::new(&planner, &pool.free);
        filling.fill_to(promised / 5 * 2);
        assert_eq!((at(&filling, Point::Msr), filling.recoded), (0, 0), "{}", pool.name);
        filling.fill_to(u64::MAX);
        let held = filling.files as f64 / promised as f64;
        assert!((0.985..1.02).contains(&held), "{}: {held}", pool.name);
        assert!(filling.recoded < promised / 100 * 43, "{}", pool.name);
    }
}

#[test]
fn six_equal_disks_keep_their_mbr_data_until_they_need_its_room() {
    let planner = Planner::new(&Policy::auto(2), &[None; 6]).unwrap();
    let mut filling = Filling::new(&planner, &[TB; 6]);
    let hot_percent = [50, 75, 90, 100].map(|percent| {
        filling.fill_to(4 * TB / 100 * percent);
        at(&filling, Point::Mbr) * 100 / (4 * TB)
    });
    assert!(matches!(hot_percent, [42, 42, 14..=15, 0]), "{hot_percent:?}");
}

#[test]
fn mirrors_have_nothing_to_gain_and_are_never_recoded() {
    for nodes in [2, 3] {
        let planner = Planner::new(&Policy::auto(nodes - 1), &vec![None; nodes]).unwrap();
        let mut filling = Filling::new(&planner, &vec![TB; nodes]);
        filling.fill_to(u64::MAX);
        assert_eq!((at(&filling, Point::Mbr), filling.recoded), (TB, 0));
    }
}
