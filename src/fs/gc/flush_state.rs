//! How far a flush has come, and what is known of the last one. Pure.

use std::sync::Arc;
use std::time::Duration;

use crate::store::Cause;
use crate::tree::RecoveryPoint;

/// The trees as a flush has frozen them, with the end of the log and the count of operations then.
#[derive(Clone)]
pub struct Frozen {
    pub point: Arc<RecoveryPoint>,
    pub end: u64,
    pub operations: u64,
}

#[derive(Clone, Default)]
pub enum Stage {
    #[default]
    Idle,
    Moving(Cause, Frozen),
    /// The recovery point has moved, and what the old one held is being cleaned.
    Tidying {
        has_marked: bool,
    },
}

#[derive(Default)]
pub struct FlushState {
    pub stage: Stage,
    /// The segments that the last walk found left to move, and all that have been moved.
    pub left: usize,
    pub moved: u64,
    /// The operations that the recovery point has, if this process has made it.
    covered: Option<u64>,
    /// When the trees were first seen to differ from the recovery point, and the operations at the last look.
    pub changed_at: Option<Duration>,
    pub looked_at: Option<u64>,
    /// Until when none begins by itself, unless the nodes that take writes are not as they were then.
    pub postponed: Option<(Duration, (usize, usize))>,
    /// The cause of one that was held up, and is to be tried again.
    pub unfinished: Option<Cause>,
    pub cancellations: u64,
}

impl FlushState {
    pub fn is_idle(&self) -> bool {
        matches!(self.stage, Stage::Idle)
    }

    pub fn is_tidying(&self) -> bool {
        matches!(self.stage, Stage::Tidying { .. })
    }

    pub fn frozen(&self) -> Option<&Frozen> {
        if let Stage::Moving(_, frozen) = &self.stage { Some(frozen) } else { None }
    }

    pub fn covers(&self, operations: u64) -> bool {
        self.covered >= Some(operations)
    }

    /// The recovery point has these operations now. Any later change dates from when it was frozen.
    pub fn complete(&mut self, operations: u64) {
        self.stage = Stage::Tidying { has_marked: false };
        self.covered = Some(operations);
        (self.changed_at, self.looked_at) = (None, None);
    }
}
