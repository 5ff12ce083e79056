//! Reading a node's journals, and what they let it vouch for.

use std::cmp::Ordering;

use bytes::Bytes;

use crate::node::{self, Kind, MAX_OBJECT, Name, Node, ObjectId, Progress, VolumeId, read_around};
use crate::store::format::{Log, Point, Tip, Unusable};

/// How far a node's own journal goes.
#[derive(Debug, Clone, Copy)]
pub struct Head {
    pub volume: VolumeId,
    pub journal: ObjectId,
    pub end: Point,
    pub settled: Point,
}

/// One node's copy of one journal.
#[derive(Debug, Clone)]
pub struct JournalCopy {
    pub id: ObjectId,
    /// With zeros for bad sectors.
    pub bytes: Bytes,
    /// Where its last bad sector ends, or 0.
    pub unreadable_to: u64,
}

#[derive(Debug, Clone, Default)]
pub struct Journals {
    /// Newest first.
    pub listed: Vec<(ObjectId, u64)>,
    /// Those of `listed`, down to the first that starts with a good record.
    pub read: Vec<JournalCopy>,
    pub head: Option<Head>,
    /// The latest point that a good record behind a rotten one calls settled.
    pub beyond_rot: Option<Point>,
    /// The format or feature that this release lacks.
    pub unknown: Option<String>,
}

impl Journals {
    /// Whether the node can say that it has no commit after `tip`. One without a journal has
    /// forgotten what it promised, and damage may hide any number of commits.
    pub fn can_vote(&self, tip: &Tip) -> bool {
        let hides_commits = |copy: &JournalCopy| match copy.id.cmp(&tip.journal) {
            Ordering::Less => false,
            Ordering::Equal => copy.unreadable_to > tip.len,
            Ordering::Greater => {
                copy.unreadable_to > 0 || self.head.is_none_or(|head| head.journal != copy.id)
            }
        };
        let reaches =
            |copy: &JournalCopy| copy.id == tip.journal && copy.bytes.len() as u64 >= tip.len;
        (self.head.is_some() || self.read.iter().any(reaches))
            && !self.read.iter().any(hides_commits)
    }

    /// Whether the node has the journal up to `tip`, with no damage.
    pub fn is_whole_to(&self, tip: &Tip) -> bool {
        self.head.is_some_and(|head| head.end == tip.point()) && !self.is_damaged()
    }

    pub fn is_damaged(&self) -> bool {
        self.beyond_rot.is_some()
            || self.read.len() > usize::from(self.head.is_some())
            || self.read.iter().any(|copy| copy.unreadable_to > 0)
    }
}

pub fn list_journals(node: &dyn Node, progress: &Progress) -> node::Result<Vec<(ObjectId, u64)>> {
    let mut listed = node.list(Kind::Journal, progress)?;
    listed.sort_unstable_by(|a, b| b.cmp(a));
    Ok(listed)
}

pub fn read_journals(node: &dyn Node, progress: &Progress) -> node::Result<Journals> {
    let mut journals = Journals { listed: list_journals(node, progress)?, ..Journals::default() };
    for &(id, len) in &journals.listed {
        let name = Name { kind: Kind::Journal, id };
        let copy = match read_around(node, name, 0, len.min(MAX_OBJECT), progress) {
            Ok(read) => {
                let unreadable_to = read.unreadable.last().map_or(0, |range| range.end);
                JournalCopy { id, bytes: read.bytes, unreadable_to }
            }
            // A live writer has moved on to a new one.
            Err(node::Error::NotFound) => continue,
            Err(node::Error::Io(_)) => {
                JournalCopy { id, bytes: Bytes::new(), unreadable_to: u64::MAX }
            }
            Err(error) => return Err(error),
        };
        let log = Log::parse(id, std::slice::from_ref(&copy.bytes));
        let tip = log.as_ref().map_or(Tip::start(id), |log| log.tip);
        let beyond = tip.settled_beyond(&copy.bytes[tip.len as usize..]);
        journals.beyond_rot = journals.beyond_rot.max(beyond);
        journals.read.push(copy);
        match log {
            Ok(log) => {
                let (volume, settled) = (log.checkpoint.description.volume, log.settled());
                journals.head = Some(Head { volume, journal: id, end: tip.point(), settled });
                break;
            }
            Err(Unusable::Unknown(what)) => {
                journals.unknown = Some(what);
                break;
            }
            Err(Unusable::Damaged) => {}
        }
    }
    Ok(journals)
}
