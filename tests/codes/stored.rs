//! Codes, layouts and matrices as they are stored and sent, whole and damaged.

use gfrfs::code::{Code, FormatError, Matrix};
use gfrfs::scheme::{Layout, Point, Scheme};
use serde_json::json;
use twox_hash::XxHash3_64;

use crate::stripe::{Stripe, apply, mbr, msr};

fn with_checksum(content: &[u8]) -> Vec<u8> {
    [content, &XxHash3_64::oneshot(content).to_le_bytes()].concat()
}

/// A stored code of version 1, from the fields that follow the version.
fn stored_code(body: &[u8]) -> Vec<u8> {
    with_checksum(&[b"GFRC\x01", body].concat())
}

/// The linearized code, which reaches the count of independent packets on every set of nodes.
/// Small layouts are never built with it, but a stored code may name it.
pub fn linearized(layout: &Layout) -> Stripe {
    let header = [layout.n(), layout.k(), layout.d(), 0, 2, layout.d(), layout.groups().len()];
    let body: Vec<u8> = header.iter().chain(layout.groups()).map(|&byte| byte as u8).collect();
    Stripe::of(&Code::from_bytes(&stored_code(&body)).unwrap())
}

/// A hash of what every node stores when byte `j` of data strip `i` is `(i + 1)(j + 3) + i / 256`.
fn fingerprint(code: &Code) -> u64 {
    let byte = |i: usize, j: usize| ((i + 1) * (j + 3) + i / 256) as u8;
    let mut strips: Vec<[u8; 4]> =
        (0..code.strips()).map(|i| std::array::from_fn(|j| byte(i, j))).collect();
    let (data, parity) = strips.split_at_mut(code.data_strips());
    let data: Vec<&[u8]> = data.iter().map(|strip| &strip[..]).collect();
    code.encode(&data, &mut Vec::from_iter(parity.iter_mut().map(|strip| &mut strip[..]))).unwrap();
    let slots = (0..code.layout().n()).flat_map(|node| code.stored(node));
    XxHash3_64::oneshot(&Vec::from_iter(slots.flat_map(|&strip| strips[strip])))
}

/// Volumes depend on these. The values come from a separate program, written from
/// `docs/internals/codes.md`.
#[test]
fn stored_codes_keep_their_meaning() {
    let cases: [(&[u8], u64); 11] = [
        (&[6, 4, 4, 0, 0, 1, 1, 6], 0x99b5cbaf7940b661),
        (&[8, 4, 5, 1, 0, 1, 1, 8, 3, 9, 27, 81, 243, 5, 25, 125, 7, 49], 0x998e883d5e14e24d),
        (&[9, 6, 2, 0, 0, 2, 2, 4, 5, 1, 2, 3, 4, 5, 6, 7, 8], 0x61231d09f15560f8),
        (&[60, 40, 10, 0, 0, 2, 3, 20, 20, 20], 0x1e390a68a36ac490),
        (&[8, 4, 5, 0, 2, 5, 1, 8], 0xcd0ed4259c133b27),
        (&[10, 4, 2, 0, 2, 2, 2, 5, 5], 0x7913c36fe29358db),
        (&[12, 3, 4, 0, 2, 4, 2, 7, 5], 0x56771f2e355a52ab),
        (&[6, 4, 4, 0, 1, 1, 1, 6], 0xc97d75d356602098),
        (&[6, 4, 5, 0, 1, 1, 1, 6], 0x90419a93dc0b91f0),
        (&[8, 4, 6, 0, 1, 1, 1, 8], 0xabea5c62652025dc),
        (&[12, 9, 11, 0, 1, 1, 1, 12], 0x77bfe559995f3eae),
    ];
    for (body, expected) in cases {
        let bytes = stored_code(body);
        let code = Code::from_bytes(&bytes).unwrap();
        assert_eq!(fingerprint(&code), expected, "{code:?}");
        assert_eq!(code.to_bytes(), bytes);
    }
}

#[test]
fn any_damage_to_a_stored_code_is_noticed() {
    let bytes = Code::build(&mbr(7, 4, 4)).unwrap().to_bytes();
    for at in 0..bytes.len() {
        assert!(matches!(Code::from_bytes(&bytes[..at]), Err(FormatError::Damaged(_))));
        for bit in 0..8 {
            let mut damaged = bytes.clone();
            damaged[at] ^= 1 << bit;
            assert!(matches!(Code::from_bytes(&damaged), Err(FormatError::Damaged(_))));
        }
    }
    let later = Code::from_bytes(&with_checksum(b"GFRC\x02 anything"));
    assert_eq!(later.unwrap_err(), FormatError::Version(2));
}

#[test]
fn wrong_fields_under_a_right_checksum_give_an_error_or_the_code_that_they_describe() {
    for layout in [mbr(6, 4, 4), mbr(9, 6, 2), mbr(41, 9, 2), msr(6, 4, 5)] {
        let bytes = Code::build(&layout).unwrap().to_bytes();
        let content = &bytes[..bytes.len() - 8];
        for at in 0..content.len() {
            assert!(Code::from_bytes(&with_checksum(&content[..at])).is_err());
            for value in [0, 1, 2, 3, 5, 64, 65, 255] {
                let changed =
                    with_checksum(&[&content[..at], &[value], &content[at + 1..]].concat());
                if let Ok(code) = Code::from_bytes(&changed) {
                    assert_eq!(code.to_bytes(), changed);
                    assert_eq!(code.repair(0).shares.len(), code.layout().d());
                }
            }
        }
    }
}

#[test]
fn layouts_pass_through_json_and_postcard_and_are_checked_on_the_way_in() {
    let layout =
        Layout::new(19, 18, 4, Scheme::FamilyPlus, Some(vec![8, 6, 5]), Point::Mbr).unwrap();
    assert_eq!(layout.to_string(), "(19,18,4) family-plus mbr in groups of 8,6,5");
    assert_eq!(mbr(6, 4, 4).to_string(), "(6,4,4) family-plus mbr");

    let mut value = json!({"n": 19, "k": 18, "d": 4, "scheme": "family-plus", "groups": [8, 6, 5], "point": "mbr"});
    assert_eq!(serde_json::to_value(&layout).unwrap(), value);
    assert_eq!(serde_json::from_value::<Layout>(value.clone()).unwrap(), layout);
    value["d"] = json!(5);
    assert!(serde_json::from_value::<Layout>(value).unwrap_err().to_string().contains("d = 5"));

    let mut bytes = postcard::to_stdvec(&layout).unwrap();
    assert_eq!(bytes, [19, 18, 4, 0, 3, 8, 6, 5, 0]);
    assert_eq!(postcard::from_bytes::<Layout>(&bytes).unwrap(), layout);
    bytes[1] = 20;
    assert!(postcard::from_bytes::<Layout>(&bytes).is_err());
}

#[test]
fn matrices_pass_through_json_and_are_checked_on_the_way_in() {
    let stripe = Stripe::new(&msr(6, 4, 5));
    let matrix = stripe.code.repair(1).combine.unwrap();
    let copy: Matrix = serde_json::from_str(&serde_json::to_string(&matrix).unwrap()).unwrap();
    let inputs = &stripe.strips[..matrix.inputs()];
    assert_eq!(apply(&copy, inputs), apply(&matrix, inputs));

    let parse = |value| serde_json::from_value::<Matrix>(value);
    let sparse = parse(json!({"inputs": 2, "rows": [[0, 0], [0, 2], [1, 1]]})).unwrap();
    assert_eq!(apply(&sparse, &[vec![1; 8], vec![0x80; 8]]), [[0; 8], [0x1d; 8], [0x81; 8]]);
    assert!(parse(json!({"inputs": 2, "rows": [[1, 2], [3]]})).is_err());
    assert!(parse(json!({"inputs": 1, "rows": [[256]]})).is_err());
    assert!(parse(json!({"inputs": u64::MAX, "rows": []})).is_err());
    assert!(parse(json!({"inputs": 0, "rows": vec![[0; 0]; 20_000]})).is_err());
}

#[test]
fn strips_of_the_wrong_number_or_length_are_refused_untouched() {
    let code = Code::build(&mbr(6, 4, 4)).unwrap();
    let (mut data, mut parity) = ([&[1u8; 4][..]; 11], [7; 4]);
    assert!(code.encode(&data[..10], &mut [&mut parity]).is_err());
    assert!(code.encode(&data, &mut []).is_err());
    assert!(code.encode(&data, &mut [&mut parity[..3]]).is_err());
    data[10] = &[1; 3];
    assert!(code.encode(&data, &mut [&mut parity]).is_err());
    assert_eq!(parity, [7; 4]);
}
