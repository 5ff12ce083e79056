//! A member's states, and every move between them. Pure.
//!
//! [`MemberState`] says what a member may be used for:
//!
//! ```text
//!  Away --Listed--> Readable --Promised--> Writable --GotJournal--> Writable, with a vote
//!   ^                 |  ^                    |                        |
//!   |                 |  +-Demoted(ReadOnly)--+------------------------+
//!   +--Demoted(Away)--+-----------------------+------------------------+
//! ```
//!
//! [`Condition`] says whether that is worth an alert, and [`Backoff`] how soon it may come back.

use std::time::Duration;

/// Silence counts as a failure after this long. No disk takes longer to spin up.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

/// `has_journal` says whether it holds the present journal, whole.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MemberState {
    Away,
    /// It is the node that we expect, and its objects are listed. That is all that a reader needs.
    Readable {
        has_journal: bool,
    },
    /// It has promised to obey this writer, and gets every write. With the journal, it has a vote.
    Writable {
        has_journal: bool,
    },
}

/// How far a fault takes a member out of use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Demotion {
    ReadOnly,
    Away,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Event {
    Listed,
    Promised,
    GotJournal,
    LostJournal,
    Demoted(Demotion),
}

impl MemberState {
    pub fn after(self, event: Event) -> MemberState {
        use MemberState::{Away, Readable, Writable};
        match (self, event) {
            (_, Event::Demoted(Demotion::Away)) => Away,
            (Away, Event::Listed) => Readable { has_journal: false },
            (Away, _) => Away,
            (Readable { .. }, Event::Promised) => Writable { has_journal: false },
            (Readable { .. }, Event::GotJournal) => Readable { has_journal: true },
            (Readable { .. }, Event::LostJournal) => Readable { has_journal: false },
            (Writable { .. }, Event::GotJournal) => Writable { has_journal: true },
            (Writable { .. }, Event::LostJournal) => Writable { has_journal: false },
            (Writable { .. }, Event::Demoted(Demotion::ReadOnly)) => {
                Readable { has_journal: false }
            }
            (Readable { .. }, Event::Listed | Event::Demoted(Demotion::ReadOnly)) => self,
            (Writable { .. }, Event::Listed | Event::Promised) => self,
        }
    }

    pub fn is_readable(self) -> bool {
        self != MemberState::Away
    }

    pub fn is_writable(self) -> bool {
        matches!(self, MemberState::Writable { .. })
    }

    pub fn has_journal(self) -> bool {
        matches!(
            self,
            MemberState::Readable { has_journal: true }
                | MemberState::Writable { has_journal: true }
        )
    }
}

/// How a member has done since it was last whole.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Condition {
    Healthy,
    /// It has been left out for its silence, which is no failure yet.
    Slow {
        since: Duration,
    },
    Failed,
}

/// What is seen of a member that is out of use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Symptom {
    /// `demoted` says whether this has changed the member's state.
    Error {
        demoted: bool,
    },
    Silence {
        demoted: bool,
    },
    StillOut,
}

impl Condition {
    /// The next condition, and whether a failure is to be counted.
    pub fn after(self, symptom: Symptom, now: Duration) -> (Condition, bool) {
        match (self, symptom) {
            (_, Symptom::Error { demoted: true })
            | (Condition::Slow { .. }, Symptom::Error { .. }) => (Condition::Failed, true),
            (Condition::Healthy, Symptom::Silence { demoted: true }) => {
                (Condition::Slow { since: now }, false)
            }
            (Condition::Slow { since }, Symptom::StillOut) if since + LONGEST_SLEEP <= now => {
                (Condition::Failed, true)
            }
            _ => (self, false),
        }
    }
}

/// A member that keeps failing as soon as it is let in has to wait longer each time.
#[derive(Debug, Default)]
pub struct Backoff {
    admitted_at: Option<Duration>,
    relapses: u32,
    until: Duration,
}

impl Backoff {
    pub fn admitted(&mut self, now: Duration) {
        self.admitted_at = Some(now);
        self.clear();
    }

    pub fn clear(&mut self) {
        self.until = Duration::ZERO;
    }

    /// A timeout delays users and an error does not, so it earns a longer wait, and longer still if the
    /// member was `behind` from the last time.
    pub fn note_demotion(&mut self, now: Duration, silent: bool, behind: bool) {
        let seconds = Duration::from_secs;
        let (memory, first, longest) = if silent {
            (seconds(60), seconds(5), seconds(600))
        } else {
            (seconds(10), seconds(1) / 4, seconds(30))
        };
        let admitted_at = self.admitted_at.take();
        if admitted_at.is_some_and(|admitted| now < admitted + memory) {
            self.relapses = self.relapses.saturating_add(if silent && behind { 2 } else { 1 });
            self.until = now + (first * (1 << (self.relapses - 1).min(10))).min(longest);
        } else {
            self.relapses = 0;
        }
    }

    pub fn is_over(&self, now: Duration) -> bool {
        self.until <= now
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VOTING: MemberState = MemberState::Writable { has_journal: true };
    const EVENTS: [Event; 6] = [
        Event::Listed,
        Event::Promised,
        Event::GotJournal,
        Event::LostJournal,
        Event::Demoted(Demotion::ReadOnly),
        Event::Demoted(Demotion::Away),
    ];

    fn at(seconds: u64) -> Duration {
        Duration::from_secs(seconds)
    }

    #[test]
    fn a_vote_takes_a_listing_a_promise_and_then_the_journal() {
        let triples = EVENTS
            .iter()
            .flat_map(|&a| EVENTS.iter().flat_map(move |&b| EVENTS.map(|c| [a, b, c])));
        let voting = triples.filter(|events| {
            events.iter().fold(MemberState::Away, |state, &event| state.after(event)) == VOTING
        });
        assert_eq!(Vec::from_iter(voting), [[Event::Listed, Event::Promised, Event::GotJournal]]);
    }

    #[test]
    fn an_earlier_writers_journal_gives_no_vote() {
        assert!(!MemberState::Readable { has_journal: true }.after(Event::Promised).has_journal());
    }

    #[test]
    fn any_demotion_costs_the_promise_and_the_journal_and_none_lets_a_member_in() {
        assert_eq!(
            VOTING.after(Event::Demoted(Demotion::ReadOnly)),
            MemberState::Readable { has_journal: false }
        );
        assert_eq!(VOTING.after(Event::Demoted(Demotion::Away)), MemberState::Away);
        assert_eq!(MemberState::Away.after(Event::Demoted(Demotion::ReadOnly)), MemberState::Away);
    }

    #[test]
    fn silence_is_a_failure_only_after_a_minute_or_an_error() {
        let (slow, counted) = Condition::Healthy.after(Symptom::Silence { demoted: true }, at(10));
        assert_eq!((slow, counted), (Condition::Slow { since: at(10) }, false));
        assert_eq!(slow.after(Symptom::Silence { demoted: true }, at(40)), (slow, false));
        assert_eq!(slow.after(Symptom::StillOut, at(69)), (slow, false));
        assert_eq!(slow.after(Symptom::StillOut, at(70)), (Condition::Failed, true));
        assert_eq!(
            slow.after(Symptom::Error { demoted: false }, at(11)),
            (Condition::Failed, true)
        );
    }

    #[test]
    fn a_member_that_stays_out_fails_once() {
        for symptom in [
            Symptom::StillOut,
            Symptom::Error { demoted: false },
            Symptom::Silence { demoted: true },
        ] {
            assert_eq!(Condition::Failed.after(symptom, at(999)), (Condition::Failed, false));
        }
    }

    #[test]
    fn each_relapse_doubles_the_wait_and_a_good_minute_ends_that() {
        let mut backoff = Backoff::default();
        let mut wait_after = |admitted, demoted| {
            backoff.admitted(at(admitted));
            backoff.note_demotion(at(demoted), true, false);
            (0..).find(|wait| backoff.is_over(at(demoted + wait))).unwrap()
        };
        let waits = [(0, 1), (10, 11), (30, 31), (60, 120), (130, 131)];
        assert_eq!(
            waits.map(|(admitted, demoted)| wait_after(admitted, demoted)),
            [5, 10, 20, 0, 5]
        );
    }
}
