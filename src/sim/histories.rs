//! Forks, copies, rollbacks and changes of members that chance would rarely or never produce.

use std::time::Duration;

use super::bench::{Bench, FOUR, PAIR, SIX, has, put, settings};
use super::disk::Image;
use super::ending::remove_all;
use super::policies::reshape;
use super::run::ROOMY;
use super::steps::{probe, repair, scrub};
use crate::format::NodeNumber;
use crate::fs::Fs;
use crate::jobs::{Unfinished, unfinished_change};
use crate::node::{Kind, Name};
use crate::store::{Problem, Settings};
use crate::tree::Ino;

fn forks(fs: &Fs) -> Vec<u32> {
    let nodes = fs.store().health(true).nodes.into_iter();
    let forked = nodes.filter(|node| node.problem.as_ref() == Some(&Problem::Forked));
    forked.map(|node| node.number.0).collect()
}

#[test]
fn halves_that_were_both_written_are_a_fork() {
    let bench = Bench::new(FOUR, ROOMY);
    for (away, name) in [([2, 3], "left"), ([0, 1], "right")] {
        bench.away(&away);
        put(&bench.open(Settings { degraded: true, ..settings() }).unwrap(), name).unwrap();
        bench.kill_all();
    }
    bench.away(&[]);
    assert!(bench.refusal().contains("a fork"));
    let before = bench.images();
    bench.with(true, |fs| {
        bench.idle(fs);
        assert_eq!((forks(fs), has(fs, "left"), has(fs, "right")), (vec![1, 2], false, true));
    });
    assert!(bench.images()[..2] == before[..2]);
}

#[test]
fn the_waiver_ends_once_there_is_a_majority() {
    let bench = Bench::new(FOUR, ROOMY);
    let fs = bench.open(Settings { degraded: true, ..settings() }).unwrap();
    fs.attributes().change(Ino::ROOT, &crate::fs::Changes::default()).unwrap();
    // These three could elect another writer.
    bench.away(&[0, 1, 2]);
    assert_eq!(fs.sync(), Err(crate::fs::Error::NO_QUORUM));
}

#[test]
fn a_writer_without_a_majority_stops_when_a_write_meets_its_successor() {
    let bench = Bench::new(FOUR, ROOMY);
    bench.away(&[2, 3]);
    let (process, setup) = bench.0.process(Settings { degraded: true, ..settings() });
    let old = Fs::open(&setup).unwrap();
    // The successor shares one node with it. The other still obeys it.
    bench.0.lock().disks[1].lock.take_if(|lock| lock.process == process);
    bench.away(&[0]);
    let new = bench.open(settings()).unwrap();
    put(&new, "new").unwrap();
    bench.away(&[]);
    old.attributes().change(Ino::ROOT, &crate::fs::Changes::default()).unwrap();
    assert_eq!(old.sync(), Err(crate::fs::Error::NO_QUORUM));
    bench.kill_all();
    bench.with(false, |fs| {
        bench.idle(fs);
        assert!(forks(fs).is_empty() && has(fs, "new"));
    });
}

#[test]
fn a_writer_with_half_of_the_nodes_stops_when_the_others_return_with_a_later_fence() {
    let bench = Bench::new(FOUR, ROOMY);
    bench.away(&[2, 3]);
    let old = bench.open(Settings { degraded: true, ..settings() }).unwrap();
    bench.away(&[0, 1]);
    bench.with(true, |new| put(new, "new").unwrap());
    bench.away(&[]);
    put(&old, "unaware").unwrap();
    probe(&old);
    assert_eq!(put(&old, "told"), Err(crate::fs::Error::NO_QUORUM));
}

#[test]
fn a_junk_journal_of_any_number_is_deleted_whether_or_not_the_volume_is_mounted() {
    for (mounted, ahead) in [(false, u64::MAX), (true, u64::MAX), (true, 1000), (true, 0)] {
        let bench = Bench::new(SIX, ROOMY);
        let mut fs = bench.open(settings()).unwrap();
        let mut id = fs.store().journal().log_end().unwrap().journal;
        id.writer.epoch = id.writer.epoch.saturating_add(ahead);
        id.serial = u64::MAX;
        let junk = Name { kind: Kind::Journal, id };
        bench.0.lock().disks[2].image.files.insert(junk, "junk".into());
        if mounted {
            assert_eq!(scrub(&fs).unwrap().found.blocks_repaired, 1);
        } else {
            fs.close().unwrap();
            fs = bench.open(settings()).unwrap();
            repair(&fs).unwrap();
        }
        assert!(fs.store().catalog().is_complete() && !bench.images()[2].files.contains_key(&junk));
    }
}

#[test]
fn a_later_journal_of_a_copy_is_a_fork_and_is_kept() {
    let bench = Bench::new(SIX, ROOMY);
    let fs = bench.open(settings()).unwrap();
    let other = Bench::new(SIX, ROOMY);
    other.load(&bench.images());
    other.with(false, |fs| put(fs, "theirs").unwrap());
    let mut theirs = other.images().swap_remove(2).files;
    theirs.retain(|name, _| name.kind == Kind::Journal);
    bench.0.lock().disks[2].image.files.extend(theirs.clone());
    scrub(&fs).unwrap();
    bench.idle(&fs);
    assert_eq!(forks(&fs), [3]);
    assert!(theirs.keys().all(|name| bench.images()[2].files.contains_key(name)));
}

/// Both a volume that holds "common" and a copy of it on which `work` was done.
fn copied(work: impl FnOnce(&Fs)) -> (Bench, Vec<Image>) {
    let bench = Bench::new(SIX, ROOMY);
    bench.with(false, |fs| put(fs, "common").unwrap());
    let original = bench.images();
    bench.with(false, work);
    let copy = bench.images();
    bench.load(&original);
    (bench, copy)
}

#[test]
fn a_node_from_a_copy_is_refused_whether_or_not_the_volume_is_mounted() {
    for mounted in [false, true] {
        let (bench, copy) = copied(|fs| put(fs, "theirs").unwrap());
        // The copy's writer is the later one, which must not make it win.
        bench.0.lock().now = Duration::from_secs(2);
        bench.with(false, |fs| put(fs, "ours").unwrap());
        if !mounted {
            bench.load(&copy[..1]);
        }
        bench.with(false, |fs| {
            bench.load(&copy[..1]);
            bench.idle(fs);
            assert_eq!((forks(fs), has(fs, "ours"), has(fs, "theirs")), (vec![1], true, false));
        });
        assert!(bench.images()[0] == copy[0]);
    }
}

#[test]
fn one_node_from_a_copy_cannot_delete_the_files_of_an_unchanged_original() {
    let (bench, copy) = copied(|fs| remove_all(fs, Ino::ROOT));
    bench.load(&copy[..1]);
    assert!(bench.refusal().contains("a copy of the volume"));
    bench.away(&[0]);
    bench.with(false, |fs| assert!(has(fs, "common")));
}

#[test]
fn a_later_state_that_rolled_back_nodes_cannot_decode_is_not_written_on() {
    let (bench, later) = copied(|fs| put(fs, "later").unwrap());
    bench.load(&later[..3]);
    let refusal = bench.refusal();
    assert!(["node 4", "node 5", "node 6"].iter().all(|node| refusal.contains(node)), "{refusal}");
    bench.load(&later[..4]);
    bench.with(false, |fs| assert!(has(fs, "later")));
}

#[test]
fn a_torn_tail_on_a_node_that_was_away_is_no_fork() {
    let bench = Bench::new(SIX, ROOMY);
    let fs = bench.open(settings()).unwrap();
    let before = bench.images();
    put(&fs, "torn").unwrap();
    bench.kill_all();
    bench.load(&before[..5]);
    bench.away(&[5]);
    bench.with(false, |fs| put(fs, "kept").unwrap());
    bench.away(&[]);
    bench.with(false, |fs| {
        bench.idle(fs);
        assert!(fs.store().catalog().is_complete() && has(fs, "kept") && !has(fs, "torn"));
    });
}

#[test]
fn a_crash_at_any_step_of_a_replace_leaves_a_majority() {
    for rounds in 0.. {
        let bench = Bench::new(PAIR, ROOMY);
        let (process, setup) = bench.0.process(settings());
        let fs = Fs::open(&setup).unwrap();
        put(&fs, "file").unwrap();
        fs.store().changes().replace(NodeNumber(1), &bench.add_disk()).unwrap();
        bench.0.lock().processes[process].fuse = Some(rounds);
        let finished = repair(&fs).is_ok() && !bench.0.lock().processes[process].dead;
        bench.kill_all();
        bench.with(false, |fs| assert!(has(fs, "file")));
        if finished {
            return assert!(rounds > 4);
        }
    }
}

#[test]
fn a_replaced_node_that_is_away_with_needed_data_is_released_only_if_the_operator_says_so() {
    for accept_loss in [false, true] {
        let bench = Bench::new(SIX, ROOMY);
        bench.with(false, |fs| {
            put(fs, "file").unwrap();
            bench.away(&[0, 1, 2]);
            probe(fs);
            fs.store().changes().replace(NodeNumber(1), &bench.add_disk()).unwrap();
            bench.idle(fs);
            assert_eq!(unfinished_change(fs), Some(Unfinished::Lost));
            if accept_loss {
                fs.store().changes().accept_loss();
            } else {
                bench.away(&[1, 2]);
            }
            bench.idle(fs);
            assert!(!fs.store().changes().is_under_way() && (accept_loss || has(fs, "file")));
        });
    }
}

#[test]
fn a_working_node_that_is_still_joining_is_not_dropped_with_its_data() {
    let bench = Bench::new(SIX, ROOMY);
    bench.with(false, |fs| {
        put(fs, "file").unwrap();
        fs.store()
            .changes()
            .change(&reshape(SIX, &[bench.add_disk()], &[NodeNumber(1)]), (0, 0), false)
            .unwrap();
        bench.idle(fs);
        assert!(fs.store().cluster().members().is_recoding());
        let refusal = fs.store().changes().replace(NodeNumber(7), &bench.add_disk()).unwrap_err();
        assert!(refusal.to_string().contains("still joining"));
    });
}

#[test]
fn a_reader_finds_segments_that_landed_after_it_had_listed_the_nodes() {
    let bench = Bench::new(SIX, ROOMY);
    bench.with(false, |fs| put(fs, "file").unwrap());
    let whole = bench.images();
    let mut listed = bench.images();
    listed.iter_mut().for_each(|image| image.files.retain(|name, _| name.kind != Kind::Segment));
    bench.load(&listed[..5]);
    let reader = bench.reader();
    bench.load(&whole);
    assert!(has(&reader.fs(), "file"));
}

#[test]
fn a_reader_follows_a_volume_whose_nodes_were_all_replaced() {
    let bench = Bench::new(PAIR, ROOMY);
    let reader = bench.reader();
    let before = bench.images();
    bench.with(false, |fs| {
        for number in [1, 2] {
            fs.store().changes().replace(NodeNumber(number), &bench.add_disk()).unwrap();
            repair(fs).unwrap();
        }
        put(fs, "file").unwrap();
    });
    bench.load(&before);
    reader.refresh().unwrap();
    assert!(has(&reader.fs(), "file"));
}
