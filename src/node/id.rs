//! The names of volumes, nodes, writers and objects.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

macro_rules! random_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u128);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:032x}", self.0)
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(&self.to_string())
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let text = String::deserialize(deserializer)?;
                let id = u128::from_str_radix(&text, 16).ok().filter(|_| text.len() == 32);
                id.map($name).ok_or_else(|| serde::de::Error::custom("an id is 32 hex digits"))
            }
        }
    };
}

random_id!(
    /// A volume's permanent random id.
    VolumeId
);
random_id!(
    /// A node's permanent random id.
    NodeId
);

/// One mount for writing. The nonce tells apart copies of a volume that reach the same epoch.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct WriterId {
    pub epoch: u64,
    pub nonce: u64,
}

impl WriterId {
    /// Whether a node that has promised `fence` may obey this writer.
    pub fn passes(self, fence: Option<WriterId>) -> bool {
        fence.is_none_or(|fence| fence == self || fence.epoch < self.epoch)
    }
}

impl fmt::Display for WriterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}-{:016x}", self.epoch, self.nonce)
    }
}

/// Never reused: the writer that made the object, and a number that the writer counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectId {
    pub writer: WriterId,
    pub serial: u64,
}

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:012x}", self.writer, self.serial)
    }
}

impl FromStr for ObjectId {
    type Err = ();

    /// Accepts only what `Display` writes, so that no stranger's file is taken for ours.
    fn from_str(text: &str) -> Result<Self, ()> {
        let mut fields = text.split('-').map(|field| u64::from_str_radix(field, 16).ok());
        let mut next = || fields.next().flatten().ok_or(());
        let id = ObjectId { writer: WriterId { epoch: next()?, nonce: next()? }, serial: next()? };
        if id.to_string() == text { Ok(id) } else { Err(()) }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Kind {
    /// A node's strips of coded file data.
    Segment,
    /// Pages of a checkpoint, the same on every node.
    Pack,
    /// A checkpoint record and the commits after it, the same on every node.
    Journal,
}

impl Kind {
    pub const ALL: [Kind; 3] = [Kind::Segment, Kind::Pack, Kind::Journal];

    pub fn of_folder(name: &str) -> Option<Kind> {
        Kind::ALL.into_iter().find(|kind| kind.folder() == name)
    }

    pub fn folder(self) -> &'static str {
        match self {
            Kind::Segment => "segments",
            Kind::Pack => "packs",
            Kind::Journal => "journals",
        }
    }
}

/// An object's name, which is also its path inside a node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Name {
    pub kind: Kind,
    pub id: ObjectId,
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.kind.folder(), self.id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_written_form_of_an_object_id_parses() {
        let id = ObjectId { writer: WriterId { epoch: 3, nonce: 0xab }, serial: 17 };
        assert_eq!(id.to_string(), "00000003-00000000000000ab-000000000011");
        assert_eq!(id.to_string().parse(), Ok(id));
        for text in
            ["3-ab-11", "", "../x", "00000003-00000000000000AB-000000000011", &format!("{id}-0")]
        {
            assert_eq!(text.parse::<ObjectId>(), Err(()), "{text}");
        }
    }

    #[test]
    fn a_fence_admits_its_own_writer_and_later_epochs() {
        let fence = WriterId { epoch: 5, nonce: 1 };
        assert!(fence.passes(Some(fence)) && fence.passes(None));
        assert!(WriterId { epoch: 6, nonce: 0 }.passes(Some(fence)));
        assert!(!WriterId { epoch: 5, nonce: 2 }.passes(Some(fence)));
        assert!(!WriterId { epoch: 4, nonce: 9 }.passes(Some(fence)));
    }
}
