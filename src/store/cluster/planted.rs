//! Bugs that a test plants in the protocol of the commit set, to show that the simulation catches them.

use std::cell::Cell;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Bug {
    /// A commit counts once any fast node has it.
    OneFastNodeSettles,
    /// What a commit on the fast nodes has dropped is deleted on the bulk nodes.
    BulkIsDeletedEarly,
    /// Fast nodes count when the history is chosen.
    FastNodesVote,
}

thread_local!(static PLANTED: Cell<Option<Bug>> = const { Cell::new(None) });

impl Bug {
    /// For this thread.
    pub fn plant(self) {
        PLANTED.set(Some(self));
    }

    pub fn is_planted(self) -> bool {
        PLANTED.get() == Some(self)
    }
}
