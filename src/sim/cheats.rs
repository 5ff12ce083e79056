//! A node of an encrypted volume alters, swaps and replays what it holds, and makes the checksums right again.

use std::collections::BTreeMap;

use bytes::Bytes;
use fastrand::Rng;

use super::bench::{Bench, MSR, PAIR, SIX, has, put, settings};
use super::disk::Image;
use super::nonsense::forge;
use super::run::ROOMY;
use super::steps::{repair, scrub};
use crate::format::NodeNumber;
use crate::fs::{Fs, WriteOptions};
use crate::node::block::{BLOCK, CHECKSUM, checksum};
use crate::node::{Kind, Name};
use crate::store::{Change, Settings};
use crate::tree::Ino;

const FILES: [&str; 6] = ["a", "b", "c", "d", "e", "f"];
/// Dashed edges, whose repair mixes what helpers send.
const DASHED: usize = 5;

/// A crashed volume with files in segments, in packs and in the journal, and its disks at an earlier time.
fn sample(layout: usize) -> (Bench, Vec<Image>) {
    let bench = Bench::with_secret(layout, ROOMY, Some("secret"));
    bench.with(false, |fs| FILES[..3].iter().for_each(|name| put(fs, name).unwrap()));
    let earlier = bench.images();
    let fs = bench.open(settings()).unwrap();
    put(&fs, "text").unwrap();
    let text = fs.names().lookup(Ino::ROOT, b"text").unwrap().ino;
    fs.writer().write(text, 0, &[7; 100_000], WriteOptions::default()).unwrap();
    fs.committer().checkpoint().unwrap();
    FILES[3..].iter().for_each(|name| put(&fs, name).unwrap());
    fs.store().prober().delete_unused();
    bench.kill_all();
    (bench, earlier)
}

fn assert_whole(fs: &Fs) {
    assert!(FILES.iter().all(|name| has(fs, name)));
    let text = fs.names().lookup(Ino::ROOT, b"text").unwrap().ino;
    assert!(*fs.reader().read(text, 0, 1 << 20).unwrap() == [7; 100_000]);
}

/// Each block of a segment or a pack, with the seed that its checksum has. Both are found by trial.
fn blocks(name: Name, bytes: &[u8]) -> Vec<(std::ops::Range<usize>, u64)> {
    let id = name.id;
    let slots = (1..=8).filter(|slots| bytes.len().is_multiple_of(*slots));
    let base = |set| {
        checksum(
            0,
            [id.writer.epoch, id.writer.nonce, id.serial, set].map(u64::to_le_bytes).as_flattened(),
        )
    };
    let with_slots = |slots: usize| {
        let strip_len = bytes.len() / slots;
        let places = (0..slots)
            .flat_map(|slot| (0..strip_len.div_ceil(BLOCK)).map(move |block| (slot, block)));
        let with_seed = |(slot, block): (usize, usize)| {
            let range = slot * strip_len + block * BLOCK
                ..slot * strip_len + strip_len.min((block + 1) * BLOCK);
            let (payload, sum) = bytes[range.clone()].split_last_chunk::<CHECKSUM>()?;
            let strips = (0..3)
                .flat_map(|set| (0..48).map(move |strip: u64| base(set).wrapping_add(strip << 32)));
            let mut seeds = strips.map(|seed| seed.wrapping_add(block as u64));
            Some((range, seeds.find(|&seed| checksum(seed, payload).to_le_bytes() == *sum)?))
        };
        places.map(with_seed).collect::<Option<Vec<_>>>()
    };
    slots.into_iter().find_map(with_slots).expect("every block has a seed")
}

/// Forges some blocks of each file of `kind`, with noise or with any other bytes that the node has had.
fn forge_blocks(image: &mut Image, earlier: &Image, kind: Kind, rng: &mut Rng) {
    let stock: Vec<Bytes> = earlier.files.values().chain(image.files.values()).cloned().collect();
    for (&name, file) in image.files.iter_mut().filter(|(name, _)| name.kind == kind) {
        let mut bytes = file.to_vec();
        let blocks = blocks(name, file);
        let count = rng.usize(1..=blocks.len());
        for (range, seed) in rng.choose_multiple(blocks, count) {
            let (payload, sum) = bytes[range].split_last_chunk_mut::<CHECKSUM>().unwrap();
            let other = rng.choice(&stock).unwrap();
            let other = &other[rng.usize(..other.len().div_ceil(BLOCK)) * BLOCK..];
            let len = payload.len().min(other.len());
            if rng.bool() && payload[..len] != other[..len] {
                payload[..len].copy_from_slice(&other[..len]);
            } else {
                payload[rng.usize(..payload.len())] ^= rng.u8(1..);
            }
            *sum = checksum(seed, payload).to_le_bytes();
        }
        *file = bytes.into();
    }
}

/// Alters a record, or puts an earlier one in its place.
fn forge_journal(image: &mut Image, rng: &mut Rng) {
    let (&name, file) =
        image.files.iter_mut().rfind(|(name, _)| name.kind == Kind::Journal).unwrap();
    let mut bodies = Vec::new();
    forge(name, file, &mut |body| bodies.push(body.clone()));
    let victim = rng.usize(..bodies.len());
    let mut index = 0..;
    let mut edit = |body: &mut Vec<u8>| match index.next() {
        Some(at) if at != victim => {}
        _ if victim > 0 && rng.bool() => *body = bodies[rng.usize(..victim)].clone(),
        _ => *rng.choice(body.iter_mut()).unwrap() ^= 1 << rng.u8(..8),
    };
    *file = forge(name, file, &mut edit).into();
}

fn bad_blocks(fs: &Fs) -> BTreeMap<u32, u64> {
    let nodes = fs.store().health(false).nodes.into_iter().filter(|node| node.bad_blocks > 0);
    nodes.map(|node| (node.number.0, node.bad_blocks)).collect()
}

/// For each layout and some seeds: the volume, its earlier disks, and the disk that cheats.
fn each_case(play: impl Fn(&Bench, &[Image], usize, &mut Rng)) {
    for layout in [SIX, PAIR, MSR, DASHED] {
        let (bench, earlier) = sample(layout);
        let honest = bench.images();
        let anchored = bench.0.lock().anchored;
        let sites = bench.0.lock().sites.clone();
        for seed in 0..12 {
            println!("layout {layout}, seed {seed}");
            bench.kill_all();
            let mut state = bench.0.lock();
            state.disks.truncate(honest.len());
            (state.anchored, state.sites) = (anchored, sites.clone());
            state.notes.clear();
            state.events = 0;
            drop(state);
            bench.load(&honest);
            play(&bench, &earlier, seed % honest.len(), &mut Rng::with_seed(seed as u64));
        }
    }
}

/// With two nodes, one that has lost its journal leaves no majority.
fn open(bench: &Bench) -> Fs {
    bench.open(Settings { degraded: bench.images().len() == 2, ..settings() }).unwrap()
}

/// Nothing is left to repair, and the files are whole without `node`.
fn assert_mended(bench: &Bench, fs: Fs, node: usize) {
    repair(&fs).unwrap();
    assert_eq!(scrub(&fs).unwrap().found.blocks_repaired, 0);
    fs.close().unwrap();
    bench.away(&[node]);
    assert_whole(&bench.reader().fs());
    bench.away(&[]);
}

#[test]
fn reads_get_the_right_bytes_from_the_others_and_only_the_cheat_is_named() {
    each_case(|bench, earlier, cheat, rng| {
        let image = &mut bench.0.lock().disks[cheat].image.clone();
        forge_blocks(image, &earlier[cheat], Kind::Segment, rng);
        forge_blocks(image, &earlier[cheat], Kind::Pack, rng);
        forge_journal(image, rng);
        bench.0.lock().disks[cheat].load(image.clone());
        let reader = bench.reader().fs();
        assert_whole(&reader);
        assert!(bad_blocks(&reader).keys().all(|&number| number == cheat as u32 + 1));

        let fs = open(bench);
        assert_whole(&fs);
        assert_eq!(scrub(&fs).unwrap().damaged_files, Vec::<Vec<u8>>::new());
        assert_eq!(Vec::from_iter(bad_blocks(&fs).into_keys()), [cheat as u32 + 1]);
        assert_mended(bench, fs, (cheat + 1) % earlier.len());
    });
}

#[test]
fn a_scrub_finds_what_a_rebuild_has_copied_from_the_cheat() {
    let spread = std::cell::Cell::new(0);
    each_case(|bench, earlier, cheat, rng| {
        // A mirror that is rebuilt from a forgery has nothing else.
        let (lost, true) = ((cheat + 2) % earlier.len(), earlier.len() > 2) else { return };
        forge_blocks(&mut bench.0.lock().disks[cheat].image, &earlier[cheat], Kind::Segment, rng);
        bench.0.lock().disks[lost].load(Image::default());
        let fs = open(bench);
        repair(&fs).unwrap();
        if rng.bool() {
            assert_whole(&fs);
        }
        assert_eq!(scrub(&fs).unwrap().damaged_files, Vec::<Vec<u8>>::new());
        let named = bad_blocks(&fs);
        assert!(
            named.keys().all(|&number| [cheat, lost].contains(&(number as usize - 1))),
            "{named:?}"
        );
        spread.set(spread.get() + usize::from(named.len() == 2));
        assert_mended(bench, fs, cheat);
    });
    assert!(spread.get() > 20);
}

#[test]
fn a_move_or_a_replacement_takes_no_forgery_along() {
    each_case(|bench, earlier, cheat, rng| {
        let fs = open(bench);
        fs.drain().unwrap();
        forge_blocks(&mut bench.0.lock().disks[cheat].image, &earlier[cheat], Kind::Segment, rng);
        let changes = fs.store().changes();
        let number = NodeNumber(cheat as u32 + 1);
        if rng.bool() {
            changes.replace(number, &bench.add_disk()).unwrap();
        } else {
            let change =
                Change { add: vec![bench.add_disk()], remove: vec![number], ..Change::default() };
            changes.change(&change, (0, 0), false).unwrap();
        }
        repair(&fs).unwrap();
        assert!(!changes.is_under_way());
        assert_eq!(scrub(&fs).unwrap().found.blocks_repaired, 0);
        assert_mended(bench, fs, (cheat + 1) % earlier.len());
    });
}

#[test]
fn when_all_nodes_cheat_reads_fail_and_a_scrub_names_the_files() {
    each_case(|bench, earlier, _, rng| {
        for (disk, earlier) in bench.0.lock().disks.iter_mut().zip(earlier) {
            (0..3).for_each(|_| forge_blocks(&mut disk.image, earlier, Kind::Segment, rng));
        }
        let fs = bench.reader().fs();
        let named = scrub(&fs).unwrap().damaged_files;
        assert!(!named.is_empty());
        for name in FILES {
            let file = fs.names().lookup(Ino::ROOT, name.as_bytes()).unwrap().ino;
            let is_readable = fs.reader().read(file, 0, 1 << 20).is_ok();
            assert!(
                if is_readable { has(&fs, name) } else { named.contains(&name.into()) },
                "{name}"
            );
        }
    });
}

#[test]
fn one_node_cannot_roll_the_volume_back_or_into_the_clear_and_all_together_are_caught() {
    let (bench, earlier) = sample(SIX);
    let clear = Bench::new(SIX, ROOMY);
    (0..9).for_each(|round| clear.with(false, |fs| put(fs, &round.to_string()).unwrap()));
    for image in [earlier[0].clone(), clear.images().remove(0)] {
        bench.0.lock().disks[0].load(image);
        bench.with(false, assert_whole);
    }
    bench.load(&earlier);
    assert!(bench.refusal().contains("rolled back"));
    bench.load(&clear.images());
    assert!(bench.refusal().contains("not encrypted"));
}
