//! Reading a node's journals, and how far each is intact.

use std::cmp::Ordering;

use bytes::Bytes;

use crate::crypto::{MasterKey, Wrapped};
use crate::format::{Log, LogEnd, Lsn, Unusable};
use crate::node::{self, Kind, MAX_OBJECT, Name, Node, ObjectId, Progress, VolumeId, read_around};

/// How far a node's own journal goes.
#[derive(Debug, Clone, Copy)]
pub struct Head {
    pub volume: VolumeId,
    pub journal: ObjectId,
    pub end: Lsn,
    pub settled: Lsn,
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
    pub beyond_rot: Option<Lsn>,
    /// The format or feature that this release lacks.
    pub unknown: Option<String>,
    /// The key slots that it shows, which are not authenticated yet.
    pub slots: Vec<Wrapped>,
    /// Whether a record has a good checksum and is not authentic.
    forged: bool,
}

impl Journals {
    /// Whether the node can say that it has no commit after `log_end`. One without a journal has
    /// forgotten what it promised, and damage may hide any number of commits.
    pub fn can_vote(&self, log_end: &LogEnd) -> bool {
        let hides_commits = |copy: &JournalCopy| match copy.id.cmp(&log_end.journal) {
            Ordering::Less => false,
            Ordering::Equal => copy.unreadable_to > log_end.len,
            Ordering::Greater => {
                copy.unreadable_to > 0 || self.head.is_none_or(|head| head.journal != copy.id)
            }
        };
        (self.head.is_some() || self.reaches(log_end)) && !self.read.iter().any(hides_commits)
    }

    /// Whether its copy of that journal is as long as `log_end` says, whatever it holds.
    pub fn reaches(&self, log_end: &LogEnd) -> bool {
        self.read
            .iter()
            .any(|copy| copy.id == log_end.journal && copy.bytes.len() as u64 >= log_end.len)
    }

    /// Whether the node has the journal up to `log_end`, with no damage.
    pub fn is_whole_to(&self, log_end: &LogEnd) -> bool {
        self.head.is_some_and(|head| head.end == log_end.lsn()) && !self.is_damaged()
    }

    /// Takes in the next of `listed`, and says whether it starts with a good record.
    fn add(&mut self, copy: JournalCopy, key: Option<&MasterKey>) -> bool {
        let log = Log::parse(copy.id, std::slice::from_ref(&copy.bytes), key);
        let id = copy.id;
        let log_end = log.as_ref().map_or(LogEnd::start(copy.id), |log| log.log_end);
        let rest = &copy.bytes[log_end.len as usize..];
        self.beyond_rot = self.beyond_rot.max(log_end.settled_beyond(rest, key));
        self.forged |= key.is_some() && log_end.is_followed_by_a_record(rest);
        self.read.push(copy);
        match log {
            Ok(log) => {
                let description = &log.checkpoint.description;
                self.head = Some(Head {
                    volume: description.volume,
                    journal: id,
                    end: log_end.lsn(),
                    settled: log.settled(),
                });
                self.slots = description.wrapped_keys();
            }
            Err(Unusable::Unknown(what)) => self.unknown = Some(what),
            Err(Unusable::Damaged) => return false,
        }
        true
    }

    /// Checks again, with the key, what was read without it.
    pub fn authenticate(&mut self, key: &MasterKey) {
        let Journals { listed, read, .. } = std::mem::take(self);
        self.listed = listed;
        for copy in read {
            self.add(copy, Some(key));
        }
    }

    pub fn is_damaged(&self) -> bool {
        self.forged
            || self.beyond_rot.is_some()
            || self.read.len() > usize::from(self.head.is_some())
            || self.read.iter().any(|copy| copy.unreadable_to > 0)
    }
}

pub fn list_journals(node: &dyn Node, progress: &Progress) -> node::Result<Vec<(ObjectId, u64)>> {
    let mut listed = node.list(Kind::Journal, progress)?;
    listed.sort_unstable_by(|a, b| b.cmp(a));
    Ok(listed)
}

pub fn read_journals(
    node: &dyn Node,
    progress: &Progress,
    key: Option<&MasterKey>,
) -> node::Result<Journals> {
    let mut journals = Journals { listed: list_journals(node, progress)?, ..Journals::default() };
    for (id, len) in journals.listed.clone() {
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
        if journals.add(copy, key) {
            break;
        }
    }
    Ok(journals)
}
