use std::collections::BTreeMap;

use proptest::prelude::*;

use super::map::Map;
use super::*;

fn empty() -> Tree {
    Tree::new(&Inode::new(libc::S_IFDIR | 0o755, 0, 0, Time::default()))
}

fn files(tree: &Tree) -> &Files {
    tree.forest.files(TreeId::ROOT).unwrap()
}

fn edit(tree: &mut Tree) -> &mut Files {
    tree.forest.edit(TreeId::ROOT).unwrap()
}

fn snapshot(tree: &mut Tree) -> TreeId {
    let id = TreeId(tree.forest.catalog().len() as u32);
    let record = Record { kind: Kind::Member(Guid::default()), ..Record::default() };
    tree.forest.add(id, Some(TreeId::ROOT), &record).unwrap();
    id
}

fn pack(tree: &Tree) -> (Roots, Vec<u8>) {
    let roots = tree.number_pages(&mut 1);
    let mut pack = Vec::new();
    tree.walk(|page| {
        page.encode(&mut pack);
        true
    });
    (roots, pack)
}

fn load(roots: &Roots, pack: &[u8]) -> Result<Tree> {
    let mut loader = Loader::default();
    loader.add(pack)?;
    Tree::load(&StoredRoots::New(roots.clone()), &mut loader)
}

fn dump(map: &Map) -> BTreeMap<Vec<u8>, Vec<u8>> {
    map.from(&[]).map(|(key, value)| (key.to_vec(), value.to_vec())).collect()
}

#[test]
fn a_map_its_clones_its_log_and_its_pages_all_match_a_plain_model() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut tree = empty();
    let mut replayed = tree.clone();
    let mut model = dump(&files(&tree).0.map);
    let mut kept = Vec::new();
    for step in 0..120_000 {
        let key = rng.u16(..20_000).to_be_bytes();
        // It grows three levels deep, then shrinks to almost nothing.
        if rng.u8(..100) < if step < 40_000 { 85 } else { 1 } {
            let value = vec![step as u8; if rng.u16(..500) == 0 { 9000 } else { rng.usize(..90) }];
            edit(&mut tree).0.put(&key, &value);
            model.insert(key.to_vec(), value);
        } else {
            edit(&mut tree).0.delete(&key);
            model.remove(&key[..]);
        }
        let probe = rng.u16(..20_000).to_be_bytes();
        let next = model.range(probe.to_vec()..).next().map(|(key, value)| (&key[..], &value[..]));
        assert_eq!(files(&tree).0.map.from(&probe).next(), next);
        assert_eq!(files(&tree).0.map.get(&probe), model.get(&probe[..]).map(|value| &value[..]));
        if step % 20_000 == 19_999 {
            kept.push((snapshot(&mut tree), model.clone()));
        }
    }
    replayed.replay(&tree.take_changes()).unwrap();
    let (roots, pack) = pack(&tree);
    for tree in [&tree, &replayed, &load(&roots, &pack).unwrap()] {
        assert_eq!(dump(&files(tree).0.map), model);
        for (id, model) in &kept {
            assert_eq!(&dump(&tree.forest.files(*id).unwrap().0.map), model);
        }
    }
}

fn is_well_formed(page: &Page, is_root: bool) -> bool {
    match &page.body {
        map::Body::Leaf(leaf) => is_root || leaf.len() > 0,
        map::Body::Branch(map::Branch { keys, children }) => {
            (2..=64).contains(&children.len())
                && keys.len() + 1 == children.len()
                && children
                    .iter()
                    .all(|it| is_well_formed(it, false) && it.height() + 1 == page.height())
                && keys.iter().zip(children.windows(2)).all(|(key, pair)| {
                    pair[0].edge(true) < Some(key) && Some(&**key) <= pair[1].edge(false)
                })
        }
    }
}

#[test]
fn a_map_stays_well_formed_whatever_range_is_removed() {
    const KEYS: u16 = 6000;
    let mut rng = fastrand::Rng::with_seed(3);
    let mut whole = empty();
    (0..KEYS).for_each(|key| {
        edit(&mut whole).0.put(&key.to_be_bytes(), &vec![0; rng.usize(1500..2500)])
    });
    assert_eq!(files(&whole).0.map.root.height(), 3);
    let keys = |tree: &Tree| Vec::from_iter(files(tree).0.map.from(&[]).map(|it| it.0.to_vec()));
    // Ranges that begin or end where a large subtree does leave the most to mend.
    let mut edges = [Vec::new(), Vec::new(), Vec::new()];
    files(&whole).0.map.root.walk(&mut |page| {
        edges[page.height().min(2)].extend([false, true].map(|last| page.edge(last).unwrap()));
        true
    });
    for _ in 0..500 {
        let mut tree = whole.clone();
        let mut model = keys(&tree);
        for _ in 0..3 {
            let mut ends = [(); 2].map(|()| match edges.get(rng.usize(..4)) {
                Some(edges) => rng.choice(edges).unwrap().to_vec(),
                None => rng.u16(..KEYS + 100).to_be_bytes().to_vec(),
            });
            ends.sort();
            edit(&mut tree).0.delete_range(&ends[0], &ends[1]);
            model.retain(|key| *key < ends[0] || *key > ends[1]);
            assert!(keys(&tree) == model && is_well_formed(&files(&tree).0.map.root, true));
        }
    }
    assert_eq!(keys(&whole).len(), usize::from(KEYS) + 2);
}

#[test]
fn deleting_many_extents_logs_and_copies_no_more_than_deleting_few() {
    let ino = Ino(5);
    let mut whole = empty();
    for at in 0..200_000 {
        edit(&mut whole).put_extent(ino, Extent { offset: 3 * at, len: 2, address: 5 * at });
    }
    let (mut removed, mut punched) = (whole.clone(), whole.clone());
    edit(&mut removed).remove_inode(ino);
    assert_eq!(edit(&mut punched).punch(ino, 4..599_998), Ok(399_996));
    for (mut tree, left) in [(removed, 0), (punched, 3)] {
        assert_eq!(files(&tree).extents(ino, 0).count(), left);
        assert!(tree.needs_checkpoint() && tree.pending() < 100 && tree.dirtied() < 64 << 10);
        assert!(!tree.take_discarded().is_empty());
    }
}

#[test]
fn a_change_renumbers_only_the_pages_above_it() {
    let mut tree = empty();
    (3..50_000).for_each(|ino| edit(&mut tree).set_inode(Ino(ino), &Inode::default()));
    let mut next = 1;
    tree.number_pages(&mut next);
    let all = next;
    snapshot(&mut tree);
    edit(&mut tree).set_inode(Ino(777), &Inode { size: 1, ..Inode::default() });
    tree.number_pages(&mut next);
    assert!(all > 300);
    // The fourth has the record of the snapshot.
    assert_eq!(next - all, 4);
}

#[test]
fn extents_match_a_map_of_every_byte() {
    let mut rng = fastrand::Rng::with_seed(2);
    let mut files = Files::default();
    let ino = Ino(5);
    let mut model = [None; 400];
    let mut address = 0;
    let mut end = 0;
    let mut earlier = files.clone();
    for _ in 0..3000 {
        if rng.u8(..8) == 0 {
            earlier = files.clone();
        }
        let offset = if rng.bool() && end < 300 { end } else { rng.u64(..300) };
        let len = rng.u64(1..60);
        end = offset + len;
        let bytes = &mut model[offset as usize..end as usize];
        let replaced = bytes.iter().flatten().count() as u64;
        if rng.u8(..8) == 0 {
            let byte_count = ByteCount::new(earlier.clone(), ino, offset..end).unwrap();
            assert_eq!(files.punch_counted(&byte_count), Ok(replaced));
            bytes.fill(None);
        } else if rng.u8(..4) == 0 {
            assert_eq!(files.punch(ino, offset..end), Ok(replaced));
            bytes.fill(None);
        } else {
            assert_eq!(files.write_extent(ino, Extent { offset, len, address }), Ok(replaced));
            bytes.iter_mut().zip(address..).for_each(|(byte, address)| *byte = Some(address));
            address += len;
        }
        let mut found = [None; 400];
        for extent in files.extents(ino, 0).map(Result::unwrap) {
            (extent.offset..)
                .zip(extent.addresses())
                .for_each(|(at, address)| found[at as usize] = Some(address));
        }
        assert_eq!(found, model);
        let mut live: Vec<u64> = model.iter().flatten().copied().collect();
        live.sort_unstable();
        assert!(Files::addresses([&files]).unwrap().0.into_iter().flatten().eq(live));
    }
}

#[test]
fn times_before_1970_survive() {
    for time in [(-1, 5), (i64::MIN, 0), (i64::MAX, 0), (3, 999_999_999)] {
        let time = Time { seconds: time.0, nanos: time.1 };
        assert_eq!(Time::from(std::time::SystemTime::from(time)), time);
    }
}

/// Reads all that a tree offers. Damage may give errors, but never a panic or a hang.
fn exercise(mut tree: Tree) -> usize {
    let mut errors =
        usize::from(Files::addresses([files(&tree)]).is_err() | files(&tree).orphans().is_err());
    for ino in (0..40).map(Ino) {
        errors += files(&tree).entries(ino, 0).filter(Result::is_err).count();
        errors += usize::from(
            files(&tree).inode(ino).is_err() | edit(&mut tree).punch(ino, 5..50).is_err(),
        );
        edit(&mut tree).remove_inode(ino);
    }
    errors
        + tree.table.spans(0).filter(Result::is_err).count()
        + tree.table.segments().filter(Result::is_err).count()
}

fn sample() -> Tree {
    let mut tree = empty();
    for number in 3..200 {
        let ino = Ino(number);
        edit(&mut tree).set_inode(ino, &Inode::default());
        edit(&mut tree).add_entry(
            Ino::ROOT,
            Entry { name: number.to_string().as_bytes(), ino, cookie: number },
        );
        edit(&mut tree)
            .write_extent(ino, Extent { offset: 0, len: 99, address: number * 99 })
            .unwrap();
    }
    snapshot(&mut tree);
    tree
}

proptest! {
    #[test]
    fn damaged_pages_and_operations_never_panic(damage in prop::collection::vec((any::<usize>(), any::<u8>()), 0..4)) {
        let mut tree = sample();
        let (roots, mut pack) = pack(&tree);
        let mut changes = tree.take_changes();
        for bytes in [&mut pack, &mut changes.files] {
            let len = bytes.len();
            damage.iter().for_each(|&(at, byte)| bytes[at % len] = byte);
        }
        let mut replayed = empty();
        let results = [load(&roots, &pack).map(exercise), replayed.replay(&changes).map(|()| exercise(replayed))];
        prop_assert!(!damage.is_empty() || results == [Ok(0), Ok(0)]);
    }

    #[test]
    fn an_acl_mirrors_the_mode_that_it_is_given(noise: Vec<u8>, mode in 0..0o1000u32) {
        let mut bytes = vec![2, 0, 0, 0];
        [1, 2, 4, 0x10, 0x20].into_iter().for_each(|tag| bytes.extend([tag, 0, 7, 0, 9, 0, 0, 0]));
        let mut acl = Acl::parse(&bytes).unwrap();
        acl.set_mode(mode);
        prop_assert_eq!(acl.mode(), mode);
        // The mask stands for the group, whose own entry is left alone.
        prop_assert_eq!(acl.bytes()[22], 7);
        prop_assert!(Acl::parse(&[&[9], &noise[..]].concat()).is_none());
    }
}
