//! Stored bytes that pass their checksums and still make no sense. Using such a volume may give
//! errors, but never a panic, a hang or a huge allocation.
//!
//! The checksums are worked out here as `docs/internals/format.md` gives them, apart from the
//! store's code.

use std::sync::LazyLock;

use libc::{S_IFDIR, S_IFREG};
use proptest::prelude::*;
use proptest::sample::Index;

use super::bench::{Bench, PAIR, put, settings};
use super::disk::Image;
use super::model::list;
use super::policies::reshape;
use super::run::ROOMY;
use super::steps::{repair, scrub};
use super::within_deadline;
use crate::format::ObjectInfo;
use crate::fs::Effort;
use crate::fs::{Changes, Fs, NewFile, RenameRule, WriteOptions};
use crate::node::block::{BLOCK, CHECKSUM, checksum};
use crate::node::{Kind, Name};
use crate::store::Settings;
use crate::tree::{Entry, Extent, Ino, Inode, Span, TreeId};

/// A crashed volume with packs, commits, a snapshot, an orphan, and data in the journal.
static SAMPLE: LazyLock<Vec<Image>> = LazyLock::new(|| {
    let bench = Bench::new(PAIR, ROOMY);
    let fs = bench.open(settings()).unwrap();
    let make = |dir, name: &[u8], mode| {
        fs.names().make(dir, name, &NewFile { mode, ..NewFile::default() }).unwrap().ino
    };
    let inner = make(make(Ino::ROOT, b"outer", S_IFDIR), b"inner", S_IFDIR);
    let small = make(inner, b"small", S_IFREG);
    fs.writer().write(small, 0, b"a", WriteOptions::default()).unwrap();
    put(&fs, "a")
        .and_then(|()| fs.snapshots().create("kept"))
        .and_then(|()| fs.committer().checkpoint())
        .unwrap();
    put(&fs, "b").unwrap();
    fs.writer().write(small, 5, b"some", WriteOptions::default()).unwrap();
    make(inner, b"open", S_IFREG);
    fs.names().remove(inner, b"open", false).and_then(|()| fs.sync()).unwrap();
    fs.store().prober().delete_unused();
    bench.images()
});

/// Does all that a user can, and counts the errors.
fn exercise(fs: &Fs) -> usize {
    let mut results = vec![scrub(fs).is_ok(), fs.snapshots().list().is_ok()];
    results.push(fs.store().health(true).nodes.len() == 2 && fs.admission().space().free > 0);
    let mut dirs = vec![Ino::ROOT, Ino::SNAPSHOTS];
    for _ in 0..12 {
        let Some(dir) = dirs.pop() else { break };
        let entries = list(fs, dir);
        results.push(entries.is_ok());
        for (name, file) in entries.unwrap_or_default() {
            let ino = file.ino;
            let is_dir = file.inode.is_dir();
            dirs.extend(is_dir.then_some(ino));
            results.push(
                is_dir
                    || fs.reader().read(ino, 0, 1 << 16).is_ok()
                        && fs.reader().seek(ino, 0, true).is_ok(),
            );
            // These fail on a sound volume too, in a snapshot or for a reader.
            drop(fs.names().rename(
                (Ino::ROOT, b"outer"),
                (ino, b"moved"),
                RenameRule::Replace,
                None,
            ));
            drop(fs.writer().write(ino, 3, b"more", WriteOptions::default()));
            drop(
                fs.attributes().change(ino, &Changes { size: Some(20_000), ..Changes::default() }),
            );
            drop((name == b"b").then(|| fs.names().remove(dir, &name, false)));
        }
    }
    if !fs.is_read_only() {
        results.push(put(fs, "new").is_ok() && fs.snapshots().create("new").is_ok());
        results.push(
            fs.cleaner().clean(Effort::Utmost).is_ok()
                && fs.snapshots().restore("kept", false).is_ok(),
        );
        results.push(fs.store().changes().change(&reshape(PAIR, &[], &[]), (0, 0), false).is_ok());
        results.push(repair(fs).is_ok() && fs.close().is_ok());
    }
    results.into_iter().filter(|ok| !ok).count()
}

/// The errors of a reader and then a writer, after `spoil` has had its way with the sample.
fn errors_after(spoil: impl FnOnce(&Bench) + Send + 'static) -> usize {
    let job = || {
        let bench = Bench::new(PAIR, ROOMY);
        bench.load(&SAMPLE);
        spoil(&bench);
        let open = |read_only| bench.open(Settings { read_only, ..settings() });
        [true, false].map(|read_only| open(read_only).map_or(1, |fs| exercise(&fs))).iter().sum()
    };
    within_deadline(job).expect("it panicked or hung")
}

/// Lets `edit` change the contents of a journal's records or of a pack, and checksums the result.
pub fn forge(name: Name, stored: &[u8], edit: &mut dyn FnMut(&mut Vec<u8>)) -> Vec<u8> {
    let mut forged = Vec::new();
    let id = name.id;
    if name.kind == Kind::Pack {
        let fields = [id.writer.epoch, id.writer.nonce, id.serial, 0].map(u64::to_le_bytes);
        let seed = checksum(0, fields.as_flattened());
        for (block, index) in stored.chunks(BLOCK).zip(0..) {
            let mut payload = block[..block.len() - CHECKSUM].to_vec();
            edit(&mut payload);
            payload.resize(block.len() - CHECKSUM, 0);
            let sum = checksum(seed.wrapping_add(index), &payload);
            forged.extend(payload.into_iter().chain(sum.to_le_bytes()));
        }
        return forged;
    }
    let seed = checksum(0, id.to_string().as_bytes());
    let mut rest = stored;
    while let Some((len, after)) = rest.split_first_chunk() {
        let len = u32::from_le_bytes(*len) as usize;
        let mut body = after[..len].to_vec();
        edit(&mut body);
        let covered = [&(body.len() as u32).to_le_bytes()[..], &body].concat();
        let sum = checksum(seed.wrapping_add(forged.len() as u64), &covered) | 1 << 63;
        forged.extend(covered.into_iter().chain(sum.to_le_bytes()));
        rest = &after[len + CHECKSUM..];
    }
    forged
}

fn forge_all(bench: &Bench, mut edit: impl FnMut(usize, &mut Vec<u8>)) {
    for disk in &mut bench.0.lock().disks {
        let mut parts = 0..;
        for (&name, bytes) in
            disk.image.files.iter_mut().filter(|(name, _)| name.kind != Kind::Segment)
        {
            *bytes = forge(name, bytes, &mut |part| edit(parts.next().unwrap(), part)).into();
        }
    }
}

#[test]
fn the_sample_is_sound_and_forging_nothing_changes_nothing() {
    let unchanged = |bench: &Bench| {
        forge_all(bench, |_, _| {});
        assert!(bench.images() == *SAMPLE);
    };
    assert_eq!(errors_after(unchanged), 0);
}

#[test]
fn a_segment_with_the_layout_of_a_pack_is_refused() {
    let spoil = |bench: &Bench| {
        let fs = bench.open(settings()).unwrap();
        let mut state = fs.admission().begin(0).unwrap();
        let mut segment = state.tree_mut().table.segments().next().unwrap().unwrap();
        segment.set.0 = 0;
        state.tree_mut().table.add_segment(&segment);
        drop(state);
        fs.sync().unwrap();
        fs.store().release();
    };
    assert_eq!(errors_after(spoil), 2);
}

/// Numbers that are small, near the sample's sizes, or at the edge of overflow.
fn number() -> impl Strategy<Value = u64> {
    let edges =
        (0..64u32, 0..3u64).prop_map(|(shift, less)| (u64::MAX >> shift).saturating_sub(less));
    prop_oneof![0..10u64, 0..70_000u64, edges, (0..3u64).prop_map(|less| u64::MAX - less)]
}

proptest! {
    #[test]
    fn forged_records_and_pages_never_panic(part in 0..6usize, at: Index, number in number(), grow: bool) {
        errors_after(move |bench| forge_all(bench, |index, bytes| {
            let at = at.index(bytes.len());
            let new = postcard::to_stdvec(&number).unwrap();
            let end = bytes.len().min(at + if grow { 1 } else { new.len() });
            if index == part {
                bytes.splice(at..end, new);
            }
        }));
    }

    #[test]
    fn wild_values_in_the_tree_never_panic(
        edits in prop::collection::vec((0..8u8, 1..9u64, [number(), number(), number()]), 1..4),
        checkpoint: bool,
    ) {
        errors_after(move |bench| {
            let fs = bench.open(settings()).unwrap();
            let mut state = fs.admission().begin(0).unwrap();
            edits.into_iter().for_each(|(what, ino, numbers)| spoil(state.tree_mut(), what, Ino(ino), numbers));
            drop(state);
            if checkpoint { fs.committer().checkpoint() } else { fs.sync() }.unwrap();
            fs.store().release();
        });
    }
}

fn spoil(tree: &mut crate::tree::Tree, what: u8, ino: Ino, [a, b, c]: [u64; 3]) {
    let segment = tree.table.segments().next().unwrap().unwrap();
    let files = tree.forest.edit(TreeId::ROOT).unwrap();
    let inode = files.inode(ino).ok().flatten().unwrap_or_default();
    match what {
        0 => files.set_inode(ino, &Inode { size: a, allocated: b, links: c as u32, ..inode }),
        1 => files.set_inode(ino, &Inode { parent: Some(Ino(a)), mode: S_IFDIR, ..inode }),
        2 => files.add_entry(ino, Entry { name: b"b", ino: Ino(a), cookie: b }),
        3 => files.put_extent(ino, Extent { offset: a.min(!b), len: b, address: c }),
        4 => tree.table.add_span(&Span {
            addresses: a.min(b)..a.max(b),
            segment: segment.id,
            offset: c,
        }),
        5 => tree.table.add_segment(&ObjectInfo { len: a, strip_len: b, ..segment }),
        6 => files.set_orphan(ino, true),
        _ => (tree.counters.inode, tree.counters.cookie, tree.counters.tree) = (a, b, c as u32),
    }
}
