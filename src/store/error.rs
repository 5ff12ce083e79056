//! What the store can fail with. The texts give the facts; what to do about them is for callers to say.

use std::fmt;
use std::time::Duration;

use indicatif::HumanBytes;

use crate::format::NodeNumber;
use crate::node::{self, Location, ObjectId};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Refused(Box<Refusal>),
    #[error("too few nodes are online to write safely")]
    NoQuorum,
    #[error("the nodes' disks are full, and their reserves are used up")]
    Full,
    #[error("too many packets are missing or damaged to read this")]
    Unreadable,
    #[error("another writer changed the nodes while they were being read")]
    Changed,
}

impl Error {
    pub fn refusal(&self) -> Option<&Refusal> {
        if let Error::Refused(refusal) = self { Some(refusal) } else { None }
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Error {
        Error::Refused(Box::new(refusal))
    }
}

/// Why the store will not open, or will not begin a change.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("{location:?}: {problem}")]
    Unusable { location: String, problem: Problem },
    #[error("{location:?}: it is already a gfrfs node")]
    AlreadyANode { location: String },
    #[error("{location:?}: it is already a gfrfs node, which this volume has let go")]
    FormerNode { location: String },
    #[error("{location:?}: it is {contents}")]
    NotEmpty { location: String, contents: String },
    #[error("not every node could be made:{}", Lines(.absent))]
    NotMade { absent: Vec<Absentee> },
    #[error("no node of this volume can be read:{}", Lines(.places))]
    NoNode { places: Vec<Refusal> },
    #[error("another writer is using {location:?}")]
    Busy { location: String },
    #[error("another writer is using {location:?}, or did not exit cleanly")]
    Contested { location: String },
    #[error("{location:?} uses {what}, which needs a later gfrfs")]
    LaterFormat { location: String, what: String },
    #[error(
        "writing needs more than half of the nodes, and only {votes} of {members} are usable:{}",
        Lines(.absent)
    )]
    NoMajority {
        votes: usize,
        members: usize,
        absent: Vec<Absentee>,
        /// Whether those would do for a writer, if the majority were waived.
        suffice: bool,
    },
    #[error(
        "the journal is damaged on every node at hand, and later commits follow the damage{}",
        Lines(.absent)
    )]
    RottenJournal { absent: Vec<Absentee>, suffice: bool },
    #[error(
        "the nodes at hand cannot decode {segments} of the volume's segments. Writing needs more of these nodes:{}",
        Lines(.absent)
    )]
    Undecodable { segments: usize, absent: Vec<Absentee> },
    #[error(
        "these nodes hold a later state than the rest, and too few of them to go on from:{}\n\
         They come from a copy of the volume, or else these were rolled back:{}",
        Lines(.ahead),
        Lines(.behind)
    )]
    RolledBack { ahead: Vec<NodeLabel>, behind: Vec<NodeLabel> },
    #[error(
        "what was written since the last flush is only on the fast nodes, and too few of them are usable. \
         The bulk nodes hold the volume as it was at {}, its recovery point{}",
        timestamp(*.flushed),
        Lines(.absent)
    )]
    FastNodesGone { flushed: Duration, absent: Vec<Absentee> },
    #[error(
        "no fast node takes writes, so an earlier writer cannot be fenced off them:{}",
        Lines(.absent)
    )]
    FastNodesUnfenced { absent: Vec<Absentee> },
    #[error(
        "a volume has two or more fast nodes, or none: with one, its loss would lose all that was written since the last flush"
    )]
    OneFastNode,
    #[error(
        "the fast nodes {other:?} and {location:?} are on one disk: its loss would lose all that was written since the last flush"
    )]
    FastNodesShareDisk { location: String, other: String },
    #[error("the volume is encrypted, and its key is missing: {why}")]
    NoKey { why: String },
    #[error("the key is wrong: it opens none of the volume's slots")]
    WrongKey,
    #[error("the nodes hold an encrypted volume, and this machine expects one that is not")]
    Encrypted,
    #[error("the volume is not encrypted")]
    NotEncrypted,
    #[error(
        "the nodes at hand lack commits that this machine has seen (they end at {found}, and it saw {seen}), \
         so they may have been rolled back"
    )]
    Behind { found: u64, seen: u64 },
    #[error("cannot tell whether the nodes have been rolled back: {why}")]
    NoRollbackAnchor { why: String },
    #[error("the volume has no key slot {number}")]
    NoSuchSlot { number: u32 },
    #[error("slot {number} is the last, and without it the volume could never be opened")]
    LastSlot { number: u32 },
    #[error("a volume has at most {most} key slots")]
    TooManySlots { most: usize },
    #[error("the volume's stored description is malformed")]
    MalformedDescription,
    #[error("the volume's stored code is unusable: {why}")]
    MalformedCode { why: String },
    #[error("the stored entry of {id} is malformed")]
    MalformedObject { id: ObjectId },
    #[error("a volume has at most {most} nodes while they are being changed")]
    TooManyMembers { most: usize },
    #[error("the volume has no node {number}")]
    NoSuchNode { number: NodeNumber },
    #[error("node {number} is still joining, and holds data already")]
    StillJoining { number: NodeNumber },
    #[error("a change of nodes or of layout is under way")]
    ChangeUnderWay,
    #[error("{node} is offline")]
    Offline { node: NodeLabel },
    #[error(transparent)]
    Infeasible(#[from] crate::pool::Infeasible),
    #[error("the data does not fit: it takes {}, and the nodes would hold {}", HumanBytes(*.needs), HumanBytes(*.has))]
    DoesNotFit { needs: u64, has: u64 },
    #[error("{location:?}: its disk needs room for {} and has {}", HumanBytes(*.needs), HumanBytes(*.has))]
    NewcomerTooSmall { location: String, needs: u64, has: u64 },
    #[error(
        "the new layout does not fit: the disk of {location:?} needs room for {} and has {}", HumanBytes(*.needs), HumanBytes(*.has)
    )]
    LayoutDoesNotFit { location: String, needs: u64, has: u64 },
    #[error("cannot record where the nodes are: {why}")]
    SitesNotSaved { why: String },
}

impl Refusal {
    /// Whether a node that it names lacks only credentials.
    pub fn is_for_credentials(&self) -> bool {
        match self {
            Refusal::Unusable { problem, .. } => problem.is_denial(),
            Refusal::NoNode { places } => places.iter().any(Refusal::is_for_credentials),
            Refusal::NotMade { absent }
            | Refusal::NoMajority { absent, .. }
            | Refusal::RottenJournal { absent, .. }
            | Refusal::FastNodesGone { absent, .. }
            | Refusal::Undecodable { absent, .. } => absent.iter().any(|it| it.problem.is_denial()),
            _ => false,
        }
    }
}

/// Why a node is not in use.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("this machine does not know where it is")]
    Unplaced,
    #[error("it has moved")]
    Moved,
    #[error("it is joining")]
    Joining,
    #[error("it is gone or empty")]
    Empty,
    #[error("its directory is missing or empty, and its disk may be absent")]
    EmptyElsewhere,
    #[error("it is gone or empty, and too few other nodes are online to rebuild it")]
    EmptyAndNeeded,
    #[error("it is {contents}, and is left untouched")]
    Foreign { contents: String },
    #[error("it belongs to another volume, and is left untouched")]
    AnotherVolume,
    #[error("it holds writes of another history of this volume (a fork), and is left untouched")]
    Forked,
    #[error("it holds a former node of this volume, and is left untouched")]
    Former,
    #[error("it holds a copy of node {number}, and is left untouched")]
    CopyOf { number: NodeNumber },
    #[error("another node is in its place")]
    Displaced,
    #[error("it uses {what}, which needs a later gfrfs")]
    LaterFormat { what: String },
    #[error("its identity is missing or damaged")]
    NoIdentity,
    #[error("its identity and its journal are gone")]
    NoIdentityOrJournal,
    #[error("its fence is missing or damaged")]
    NoFence,
    #[error("it has no readable journal")]
    NoJournal,
    #[error("it has no journal, and waits for enough of the others")]
    AwaitsQuorum,
    #[error("it was replaced or restarted")]
    Restarted,
    #[error("it changed while it was being let in")]
    Unsteady,
    #[error("it is not answering")]
    NotAnswering,
    #[error("a write failed: its files are gone")]
    FilesGone,
    #[error("a write failed: {0}")]
    Write(node::Error),
    #[error("a read failed: {0}")]
    Read(node::Error),
    #[error("it cannot be listed: {0}")]
    List(node::Error),
    #[error("{0}")]
    Call(node::Error),
}

impl Problem {
    /// Whether the node has only been slow.
    pub fn is_silence(&self) -> bool {
        use Problem::{Call, List, Read, Write};
        matches!(self, Write(error) | Read(error) | List(error) | Call(error) if matches!(error, node::Error::Silent(_)))
    }

    /// Whether the node obeys a later writer.
    pub fn is_fencing(&self) -> bool {
        matches!(self, Problem::Write(node::Error::Fenced) | Problem::Call(node::Error::Fenced))
    }

    /// Whether the node holds writes that the others lack.
    pub fn is_fork(&self) -> bool {
        *self == Problem::Forked
    }

    /// Whether the node is out of use only because its disk is full.
    pub fn is_lack_of_room(&self) -> bool {
        matches!(self, Problem::Write(node::Error::NoSpace) | Problem::Call(node::Error::NoSpace))
    }

    /// Whether the node lacks only credentials that it accepts.
    pub fn is_denial(&self) -> bool {
        use Problem::{Call, List, Read, Write};
        matches!(self, Write(error) | Read(error) | List(error) | Call(error) if matches!(error, node::Error::Denied(_)))
    }

    /// Why what is at a location is no node of `volume`, unless it may be one.
    pub fn with_contents(contents: &node::Contents, volume: node::VolumeId) -> Option<Problem> {
        use node::Contents::{Empty, Foreign, Named, Unnamed};
        match contents {
            Named(identity) if identity.volume != volume => Some(Problem::AnotherVolume),
            Named(_) | Unnamed => None,
            Empty => Some(Problem::Empty),
            Foreign(contents) => Some(Problem::Foreign { contents: contents.clone() }),
        }
    }

    /// The refusal of a place that has this problem.
    pub fn at(self, location: &Location) -> Refusal {
        Refusal::Unusable { location: location.to_string(), problem: self }
    }
}

/// Names a node in a message. The location is quoted, since it is a user's text.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("node {number} ({location:?})")]
pub struct NodeLabel {
    pub number: NodeNumber,
    pub location: String,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{node}: {problem}")]
pub struct Absentee {
    pub node: NodeLabel,
    pub problem: Problem,
}

/// A time that is counted from 1970.
fn timestamp(time: Duration) -> jiff::Timestamp {
    let seconds = time.as_secs().try_into().unwrap_or(i64::MAX);
    jiff::Timestamp::from_second(seconds).unwrap_or(jiff::Timestamp::MAX)
}

/// Each item on an indented line of its own.
struct Lines<'a, T>(&'a [T]);

impl<T: fmt::Display> fmt::Display for Lines<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|item| write!(f, "\n  {item}"))
    }
}
