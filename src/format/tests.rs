use bytes::Bytes;
use proptest::prelude::*;

use super::*;
use crate::crypto::MasterKey;
use crate::node::{ObjectId, VolumeId, WriterId};

const WRITER: WriterId = WriterId { epoch: 2, nonce: 7 };
const JOURNAL: ObjectId = ObjectId { writer: WRITER, serial: 5 };

/// A journal whose payloads are `[1; 40]` to `[4; 40]`, and where each record ends.
fn journal() -> (Vec<u8>, Vec<usize>) {
    sealed_journal(None)
}

fn sealed_journal(key: Option<&MasterKey>) -> (Vec<u8>, Vec<usize>) {
    let present =
        Configuration { nodes: Vec::new(), policy: Coding::Pool { survive: 1, msr: false }.into() };
    let membership = MembershipRecord {
        present,
        next: None,
        joint: false,
        recode: false,
        last_number: NodeNumber(0),
    };
    let description = Description {
        volume: VolumeId(1),
        members: vec![],
        sets: SetsRecord { codes: vec![], sets: vec![], filling: SetId(1), last_id: SetId(1) },
        options: Options::default(),
        keys: None,
        membership,
        last_repair: None,
        last_scrub: None,
        flushed: None,
    };
    let checkpoint = Checkpoint {
        description,
        lineage: vec![Lsn { writer: WRITER, sequence: 5 }],
        packs: vec![],
    };
    let mut log_end = LogEnd::start(JOURNAL);
    let mut bytes = Vec::new();
    let mut ends = Vec::new();
    for number in 1..=4 {
        let settled = log_end.lsn();
        bytes.extend(log_end.encode(
            (number == 1).then_some(&checkpoint),
            &Body { settled, payload: &[number; 40], ..Body::default() },
            key.map(|key| (key, [number; 16])),
        ));
        ends.push(bytes.len());
    }
    (bytes, ends)
}

fn payloads(copies: &[&[u8]]) -> Vec<u8> {
    let copies: Vec<Bytes> = copies.iter().map(|copy| Bytes::copy_from_slice(copy)).collect();
    Log::parse(JOURNAL, &copies, None)
        .map_or(Vec::new(), |log| log.records.payloads.iter().map(|payload| payload[39]).collect())
}

proptest! {
    #[test]
    fn a_damaged_journal_yields_the_records_before_the_damage(at: usize, flip in 1..=255u8, noise: Vec<u8>) {
        let (mut bytes, ends) = journal();
        let at = at % bytes.len();
        let before: Vec<u8> = (1..=ends.iter().filter(|&&end| end <= at).count() as u8).collect();
        prop_assert_eq!(payloads(&[&bytes[..at]]), before.clone());
        bytes[at] ^= flip;
        prop_assert_eq!(payloads(&[&bytes]), before);
        prop_assert_eq!(payloads(&[&noise]), Vec::<u8>::new());
    }

    #[test]
    fn no_record_ends_in_a_zero(payload: Vec<u8>) {
        let mut log_end = Log::parse(JOURNAL, &[journal().0.into()], None).unwrap().log_end;
        let body = Body { settled: Lsn::default(), payload: &payload, ..Body::default() };
        for _ in 0..50 {
            prop_assert_ne!(log_end.encode(None, &body, None).last().copied(), Some(0));
        }
    }

    #[test]
    fn any_damage_before_a_good_record_is_rot(start: usize, len: usize, zeros: bool) {
        let (mut bytes, ends) = journal();
        let start = start % ends[2];
        let before = bytes.clone();
        for byte in &mut bytes[start..=start + len % (ends[2] - start)] {
            *byte = if zeros { 0 } else { !*byte };
        }
        prop_assume!(bytes != before);
        let log_end = Log::parse(JOURNAL, &[bytes.clone().into()], None).map_or(LogEnd::start(JOURNAL), |log| log.log_end);
        let settled = log_end.settled_beyond(&bytes[log_end.len as usize..], None);
        prop_assert_eq!(settled, Some(Lsn { writer: WRITER, sequence: 7 }));
    }
}

#[test]
fn copies_with_different_damage_make_one_whole_journal() {
    let (mut one, ends) = journal();
    let mut other = one.clone();
    one[ends[0] + 9] ^= 1;
    other[ends[1] + 9] ^= 1;
    assert_eq!(payloads(&[&one, &other]), [1, 2, 3, 4]);
    assert!(Log::parse(JOURNAL, &[one.clone().into()], None).unwrap().records.rotten);
    assert!(!Log::parse(JOURNAL, &[one[..ends[1]].to_vec().into()], None).unwrap().records.rotten);
}

#[test]
fn a_journal_under_another_name_is_damaged() {
    assert!(Log::parse(ObjectId { serial: 6, ..JOURNAL }, &[journal().0.into()], None).is_err());
}

#[test]
fn history_holds_each_writer_up_to_where_the_next_began() {
    let first = WriterId { epoch: 1, nonce: 1 };
    let twin = WriterId { nonce: 8, ..WRITER };
    let point = |writer, sequence| Lsn { writer, sequence };
    let history = History { lineage: vec![point(first, 1), point(WRITER, 5)], end: 9 };
    assert!(
        [point(first, 4), point(WRITER, 5), point(WRITER, 9), Lsn::default()]
            .iter()
            .all(|&p| history.contains(p))
    );
    assert!(
        ![point(first, 5), point(twin, 6), point(WRITER, 10)].iter().any(|&p| history.contains(p))
    );
}

#[test]
fn a_torn_record_that_holds_a_copy_of_its_journal_is_no_rot() {
    let (mut bytes, _) = journal();
    let mut log_end = Log::parse(JOURNAL, &[bytes.clone().into()], None).unwrap().log_end;
    let record = log_end.encode(
        None,
        &Body { settled: log_end.lsn(), payload: &bytes, ..Body::default() },
        None,
    );
    bytes.extend(&record[..record.len() - 1]);
    assert!(!Log::parse(JOURNAL, &[bytes.into()], None).unwrap().records.rotten);
}

#[test]
fn a_record_that_every_copy_has_damaged_elsewhere_is_pieced_together() {
    let (mut bytes, _) = journal();
    let mut log_end = Log::parse(JOURNAL, &[bytes.clone().into()], None).unwrap().log_end;
    bytes.extend(log_end.encode(
        None,
        &Body { settled: log_end.lsn(), payload: &[5; 4000], ..Body::default() },
        None,
    ));
    let mut copies = [bytes.clone(), bytes.clone(), bytes];
    copies[0][1024..1536].fill(0);
    copies[1][2000] ^= 1;
    copies[2][3000] ^= 1;
    assert_eq!(payloads(&copies.each_ref().map(|copy| &copy[..])), [1, 2, 3, 4, 5]);
}

#[test]
fn a_sealed_journal_hides_its_payloads_and_takes_no_record_of_another_key() {
    let [key, other] = [1, 2].map(|number| MasterKey::generate(|| number));
    let (ours, ends) = sealed_journal(Some(&key));
    let (theirs, _) = sealed_journal(Some(&other));
    assert!(!ours.windows(40).any(|run| run == [2; 40]));
    let read = |bytes: Vec<u8>| {
        let log = Log::parse(JOURNAL, &[bytes.into()], Some(&key)).ok()?;
        Some((
            Vec::from_iter(log.records.payloads.iter().map(|payload| payload[39])),
            log.records.rotten,
        ))
    };
    assert_eq!(read(ours.clone()), Some((vec![1, 2, 3, 4], false)));
    // Forged records cannot even pass for signs of rot.
    assert_eq!(read([&ours[..ends[0]], &theirs[ends[0]..]].concat()), Some((vec![1], false)));
    assert_eq!([read(theirs), read(journal().0)], [None, None]);
}
