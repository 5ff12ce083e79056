use proptest::prelude::*;

use super::*;
use crate::crypto::{Key, MasterKey};
use crate::format::{Framing, ObjectInfo, SetId};
use crate::node::ObjectId;

const ID: ObjectId = ObjectId { writer: crate::node::WriterId { epoch: 1, nonce: 2 }, serial: 3 };

fn key(encrypted: bool) -> Option<Key> {
    encrypted.then(|| object_key(&MasterKey::generate(|| 7), &[1; 16], ID))
}

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

fn text(len: usize) -> Vec<u8> {
    (0..).flat_map(|line| format!("line {line}\n").into_bytes()).take(len).collect()
}

fn source(bytes: &[u8]) -> impl Fn(usize, &mut [u8]) {
    |at, out: &mut [u8]| out.copy_from_slice(&bytes[at..][..out.len()])
}

fn info(len: usize, stored_len: usize, indexed: bool, encrypted: bool) -> ObjectInfo {
    let framing =
        Framing { stored_len: stored_len as u64, indexed, salt: encrypted.then_some([1; 16]) };
    ObjectInfo { id: ID, set: SetId::MIRROR, len: len as u64, strip_len: 0, framing: Some(framing) }
}

fn store(data: &[u8], level: Option<u8>, encrypted: bool) -> Option<(Vec<u8>, Shape)> {
    let mut stored = vec![0; data.len() + most_overhead(data.len())];
    let mut sink = |at: usize, bytes: &[u8]| stored[at..][..bytes.len()].copy_from_slice(bytes);
    let (len, indexed) = encode(
        (&source(data), data.len()),
        &Levels::all(level),
        key(encrypted).as_ref(),
        &mut sink,
    )?;
    stored.truncate(len);
    Some((stored, Shape::of(&info(data.len(), len, indexed, encrypted)).unwrap()))
}

/// Reads by the index's first copy or its second, from no more than is said to be needed.
fn load(
    stored: &[u8],
    shape: Shape,
    encrypted: bool,
    copy: usize,
    range: std::ops::Range<usize>,
) -> Result<Vec<u8>, Invalid> {
    let frames = match shape.index_places() {
        Some(places) => {
            Frames::from_index(shape, &source(stored), places[copy].start, key(encrypted).as_ref())?
        }
        None => Frames::even(shape),
    };
    let needed = frames.stored(&range);
    let mut out = vec![0; range.len()];
    assert!(frames.share(&range) <= needed.len());
    let part = |at: usize, out: &mut [u8]| source(&stored[needed.clone()])(at - needed.start, out);
    frames.decode(&part, key(encrypted).as_ref(), range.start, &mut out).map(|()| out)
}

fn mixture() -> impl Strategy<Value = Vec<u8>> {
    let stretch = (any::<bool>(), 1..40_000usize)
        .prop_map(|(random, len)| if random { noise(len) } else { text(len) });
    prop::collection::vec(stretch, 1..5).prop_map(|stretches| stretches.concat())
}

proptest! {
    #[test]
    fn any_range_comes_back(data in mixture(), compress: bool, encrypted: bool, copy in 0..2usize, ends: [usize; 2]) {
        if let Some((stored, shape)) = store(&data, compress.then_some(1), encrypted) {
            let start = ends[0] % data.len();
            let range = start..start + 1 + ends[1] % (data.len() - start);
            prop_assert!(load(&stored, shape, encrypted, copy, range.clone()) == Ok(data[range].to_vec()));
        } else {
            prop_assert!(!encrypted);
        }
    }

    #[test]
    fn no_encrypted_byte_changes_unnoticed(data in mixture(), at: usize, flip in 1..=255u8) {
        let (mut stored, shape) = store(&data, Some(1), true).unwrap();
        let at = at % stored.len();
        stored[at] ^= flip;
        prop_assert!((0..2).any(|copy| load(&stored, shape, true, copy, 0..data.len()).is_err()));
    }

    #[test]
    fn no_stored_bytes_panic(len in 1..50_000usize, edits: Vec<(u8, u8)>, claimed in 0..70_000usize, lie: bool) {
        let Some((mut stored, _)) = store(&text(len), Some(1), false) else { return Ok(()) };
        for (at, byte) in edits.into_iter().take(3) {
            let at = usize::from(at) % stored.len();
            stored[at] = byte;
        }
        let len = if lie { claimed } else { len };
        if let Some(shape) = Shape::of(&info(len, stored.len(), true, false)) {
            prop_assert!(load(&stored, shape, false, 0, 0..len).ok().is_none_or(|data| data.len() == len));
        }
    }
}

#[test]
fn noise_stays_as_it_is_and_does_not_keep_the_rest_from_shrinking() {
    const MIB: usize = 1 << 20;
    assert!(store(&noise(MIB), Some(0), false).is_none());
    assert_eq!(store(&noise(MIB), Some(0), true).unwrap().0.len(), MIB + MIB.div_ceil(4072) * 16);
    let (stored, _) =
        store(&[noise(MIB), text(MIB), noise(MIB + 1), text(MIB)].concat(), Some(0), false)
            .unwrap();
    assert!(stored.len() < 2 * MIB + MIB / 2, "{}", stored.len());
    let ramp = Vec::from_iter((0..MIB).map(|at| (at % 251) as u8));
    assert!(store(&ramp, Some(0), false).unwrap().0.len() < MIB / 10);
}

#[test]
fn a_frame_that_unpacks_to_more_than_a_frame_is_invalid() {
    let bomb = zstd::bulk::compress(&vec![0; 64 << 20], 1).unwrap();
    let index = (bomb.len() as u16).to_le_bytes();
    let stored = [&index[..], &bomb, &index].concat();
    let shape = Shape::of(&info(FRAME, stored.len(), true, false)).unwrap();
    assert_eq!(load(&stored, shape, false, 0, 0..FRAME), Err(Invalid));
    assert!(Shape::of(&info(1 << 40, 1 << 27, true, false)).is_none());
}
