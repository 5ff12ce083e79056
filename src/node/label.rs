//! A node's two small files: its identity and its fence. Each is a line of JSON and a line with
//! that line's checksum, so that a person can read it and damage is never taken for meaning.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::block::checksum;
use super::{Contents, Error, NodeId, Result, VolumeId, WriterId};

pub const IDENTITY: &str = "gfrfs-node";
pub const FENCE: &str = "gfrfs-fence";
/// No label is longer.
pub const MAX_LABEL: u64 = 4096;
const FLAT: u32 = 1;
/// The format of the identity once segments lie in subfolders. Earlier releases would miss those, and refuse it.
const NESTED: u32 = 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub volume: VolumeId,
    pub node: NodeId,
}

#[derive(Serialize, Deserialize)]
struct Label<T> {
    format: u32,
    #[serde(flatten)]
    body: T,
}

#[derive(Deserialize)]
struct Format {
    format: u32,
}

pub enum Parsed<T> {
    Valid(T),
    Damaged,
    UnknownFormat(u32),
}

fn encode_as<T: Serialize>(format: u32, body: T) -> Vec<u8> {
    let line = serde_json::to_string(&Label { format, body }).expect("labels are plain structs");
    format!("{line}\n{:016x}\n", checksum(0, line.as_bytes())).into_bytes()
}

pub fn encode<T: Serialize>(body: T) -> Vec<u8> {
    encode_as(FLAT, body)
}

pub fn encode_nested(identity: Identity) -> Vec<u8> {
    encode_as(NESTED, identity)
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Parsed<T> {
    let line = str::from_utf8(bytes).ok().and_then(|text| text.split_once('\n'));
    let Some((line, _)) =
        line.filter(|(line, sum)| *sum == format!("{:016x}\n", checksum(0, line.as_bytes())))
    else {
        return Parsed::Damaged;
    };
    match serde_json::from_str(line) {
        Ok(Format { format: FLAT | NESTED }) => serde_json::from_str(line)
            .map_or(Parsed::Damaged, |label: Label<T>| Parsed::Valid(label.body)),
        Ok(Format { format }) => Parsed::UnknownFormat(format),
        Err(_) => Parsed::Damaged,
    }
}

/// The writer that a fence file names, or `None` if it is damaged.
pub fn fence(bytes: &[u8]) -> Result<Option<WriterId>> {
    match decode(bytes) {
        Parsed::Valid(writer) => Ok(Some(writer)),
        Parsed::Damaged => Ok(None),
        Parsed::UnknownFormat(format) => {
            Err(Error::Refused(format!("its fence is in unknown format {format}")))
        }
    }
}

/// What an identity file says of its node, or `None` if it is damaged.
pub fn contents(identity: &[u8]) -> Option<Contents> {
    match decode(identity) {
        Parsed::Valid(identity) => Some(Contents::Named(identity)),
        Parsed::UnknownFormat(format) => Some(Contents::Foreign(format!(
            "a node in format {format}, which needs a later gfrfs than this one (format {NESTED})"
        ))),
        Parsed::Damaged => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const NODE: Identity = Identity { volume: VolumeId(7), node: NodeId(u128::MAX) };

    #[test]
    fn a_later_format_is_named() {
        assert_eq!(contents(&encode(NODE)), Some(Contents::Named(NODE)));
        let line = r#"{"format":9}"#;
        let label = format!("{line}\n{:016x}\n", checksum(0, line.as_bytes()));
        assert!(
            matches!(contents(label.as_bytes()), Some(Contents::Foreign(why)) if why.contains("format 9"))
        );
    }

    proptest! {
        #[test]
        fn damage_is_never_taken_for_meaning(at: usize, flip in 1..=255u8, noise: Vec<u8>) {
            let mut label = encode(NODE);
            let at = at % label.len();
            prop_assert_eq!(contents(&label[..at]), None);
            label[at] ^= flip;
            prop_assert_eq!(contents(&label), None);
            prop_assert_eq!(contents(&noise), None);
        }
    }
}
