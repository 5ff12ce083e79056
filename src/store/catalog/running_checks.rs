//! The checks that are running. Pure.
//!
//! A check compares one member's listing with the catalog. It marks the member's copies as unlisted,
//! takes the mark off those that a page shows, and after the last page calls the rest missing.

use std::collections::BTreeMap;

use crate::store::cluster::MemberSet;

/// Why a member is checked, and so what is believed of it meanwhile.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    /// It has been checked before, and files may have vanished since.
    Routine,
    /// The volume has just been opened, and the journal says what it holds.
    Opened,
    /// It has been away, where anything may have happened to it.
    Returned,
}

/// One page of one check.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Cursor {
    check: u64,
    /// How many pages came before it.
    pub pages: usize,
    pub from: String,
}

/// By member index.
#[derive(Clone, Default)]
pub struct RunningChecks {
    running: BTreeMap<usize, (Reason, Cursor)>,
    begun: u64,
}

impl RunningChecks {
    /// Replaces any check of the member that is running, and keeps the more serious of the two reasons.
    pub fn begin(&mut self, member: usize, reason: Reason) -> Cursor {
        self.begun += 1;
        let cursor = Cursor { check: self.begun, pages: 0, from: String::new() };
        let reason = self.running.get(&member).map_or(reason, |&(before, _)| before.max(reason));
        self.running.insert(member, (reason, cursor.clone()));
        cursor
    }

    pub fn cursor(&self, member: usize) -> Option<Cursor> {
        self.running.get(&member).map(|(_, cursor)| cursor.clone())
    }

    /// `None` unless that page is the one that is due.
    pub fn reason(&self, member: usize, cursor: &Cursor) -> Option<Reason> {
        self.running.get(&member).filter(|(_, due)| due == cursor).map(|&(reason, _)| reason)
    }

    pub fn next_page(&mut self, member: usize, from: String) {
        if let Some((_, cursor)) = self.running.get_mut(&member) {
            cursor.pages += 1;
            cursor.from = from;
        }
    }

    pub fn end(&mut self, member: usize) {
        self.running.remove(&member);
    }

    /// The members that are being checked for `least` or a more serious reason.
    pub fn members(&self, least: Reason) -> MemberSet {
        self.running.iter().filter(|(_, it)| it.0 >= least).map(|(&member, _)| member).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_check_keeps_the_reason_and_takes_no_page_of_the_old() {
        let mut checks = RunningChecks::default();
        let old = checks.begin(3, Reason::Returned);
        let new = checks.begin(3, Reason::Routine);
        assert_eq!([&old, &new].map(|at| checks.reason(3, at)), [None, Some(Reason::Returned)]);
        checks.next_page(3, "next".into());
        assert_eq!(checks.reason(3, &new), None);
    }
}
