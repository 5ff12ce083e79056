//! The cleaner stores several segments and then commits them together. Nothing in between may lose data.

use std::collections::BTreeSet;
use std::sync::Arc;

use libc::S_IFREG;
use parking_lot::Mutex;

use super::bench::{Bench, SIX, settings};
use super::disk::Change;
use super::run::ROOMY;
use crate::fs::{Effort, Fs, NewFile, WriteOptions};
use crate::node::Kind;
use crate::store::Settings;
use crate::tree::Ino;

/// The last segment is then too long to stay in the journal, so all that cleaning writes is a rewrite.
const PIECE: usize = 7100;

fn contents() -> Vec<u8> {
    let mut bytes = vec![0; 30 * PIECE];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}

/// A node's reserve then holds three segments for cleaning.
fn open(bench: &Bench) -> Fs {
    bench.open(Settings { stripe_bytes: 48 << 10, ..settings() }).unwrap()
}

/// Leaves one file, in segments that are two thirds dead.
fn fragment(fs: &Fs) -> Ino {
    let file = NewFile { mode: S_IFREG, ..NewFile::default() };
    let ino = fs.names().make(Ino::ROOT, b"file", &file).unwrap().ino;
    for (index, piece) in contents().chunks(PIECE).enumerate() {
        for _ in 0..3 {
            let offset = (index * PIECE) as u64;
            fs.writer().write(ino, offset, piece, WriteOptions::default()).ok().unwrap();
        }
    }
    fs.sync().unwrap();
    ino
}

/// Cleans, and lets `fault` strike before the change with this `number`. Returns the changes that were begun.
fn clean_with(fault: fn(&Bench), number: usize) -> Vec<Change> {
    let bench = Bench::new(SIX, ROOMY);
    let fs = open(&bench);
    let ino = fragment(&fs);
    let changes = Arc::new(Mutex::new(Vec::new()));
    let (seen, struck) = (changes.clone(), Bench(bench.0.clone()));
    *bench.0.hook.lock() = Some(Arc::new(move |change: &Change| {
        if seen.lock().len() == number {
            fault(&struck);
        }
        seen.lock().push(change.clone());
    }));
    let cleaned = fs.cleaner().clean(Effort::Utmost);
    *bench.0.hook.lock() = None;
    let changes = changes.lock().clone();
    assert!(number < changes.len() || cleaned == Ok(true));
    bench.cut_power();
    bench.away(&[0, 5]);
    let reader = bench.reader().fs();
    let read = reader.reader().read(ino, 0, 1 << 20).unwrap();
    assert!(*read == contents(), "a fault before change {number} has damaged the file");
    changes
}

#[test]
fn a_power_cut_or_an_outage_anywhere_in_a_batch_of_rewrites_loses_nothing() {
    let changes = clean_with(Bench::cut_power, usize::MAX);
    let segment = |change: &Change| match change {
        Change::Put(name, _) if name.kind == Kind::Segment => Some(name.id),
        _ => None,
    };
    let commits = changes.split(|change| matches!(change, Change::Append(..)));
    let sizes = commits.map(|puts| BTreeSet::from_iter(puts.iter().filter_map(segment)).len());
    assert_eq!(Vec::from_iter(sizes.filter(|&size| size > 0)), [5], "two batches, one commit");
    for number in 0..changes.len() {
        clean_with(Bench::cut_power, number);
        clean_with(|bench| bench.away(&[1, 2, 3]), number);
        clean_with(|bench| bench.away(&[4]), number);
    }
}
