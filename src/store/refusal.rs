//! The reasons to refuse a writer. Each names the nodes concerned, and what to do.

use super::find::Arrivals;
use super::roster::{Seats, State};
use super::{Error, Result, Store};

impl Store {
    pub(super) fn check_majority(&self, voters: Seats) -> Result<()> {
        if self.settings().degraded || self.roster.read().is_majority(voters) {
            return Ok(());
        }
        Err(Error::Refused(format!(
            "writing needs more than half of the nodes, and only {} of {} can vote. Bring the others back, read with \
             -o ro, or, if they are gone for good, waive the majority with -o degraded (--degraded on other commands):{}",
            voters.count(),
            self.everyone().count(),
            self.absentees(self.everyone().without(voters))
        )))
    }

    /// Refuses to write on top of state that absent nodes are needed to read.
    pub(super) fn check_decodable(&self) -> Result<()> {
        let roster = self.roster.read();
        let (present, absent) =
            (roster.at_least(State::Readable), roster.select(|seat| seat.state == State::Away));
        let objects = self.objects.read();
        let stranded = objects.values().filter(|object| {
            let have = object.holding.lock().have;
            roster.holders(object).and(absent).count() > 0
                && !roster.decodes(object.placement.as_ref(), have.and(present))
        });
        let stranded = stranded.count();
        drop((objects, roster));
        if stranded == 0 || self.settings().accept_loss {
            return Ok(());
        }
        Err(Error::Refused(format!(
            "the nodes at hand cannot decode {stranded} of the volume's segments. Mount with -o ro or use `gfrfs export` \
             to read what survives; `gfrfs replace --accept-loss` gives up the rest. Writing needs more of these nodes:{}",
            self.absentees(Seats::default())
        )))
    }

    /// Refuses a history that too many of the nodes at hand know nothing of. Either they were
    /// rolled back, or the others come from a copy of the volume, and only the operator knows which.
    pub(super) fn check_not_rolled_back(&self, arrivals: &Arrivals) -> Result<()> {
        let settled = self.journal.lock().settled;
        let (behind, unaware) = (
            arrivals.with_head(|head| head.end < settled),
            arrivals.with_head(|head| head.end.writer < settled.writer),
        );
        let roster = self.roster.read();
        let ahead = arrivals.voters().without(behind);
        // Not even a writer that waived the majority could have done without so many.
        let implausible =
            roster.is_majority(unaware) && !roster.decodes(Some(roster.newest()), ahead);
        let stranded = self.objects.read().values().any(|object| {
            let have = object.holding.lock().have;
            roster.holders(object).and(behind).without(have).count() > 0
                && !roster.decodes(object.placement.as_ref(), have)
        });
        // While nodes are absent, it is they that are needed.
        let all_here = roster.at_least(State::Readable) == roster.select(|_| true);
        if self.settings().accept_loss || !(implausible || stranded && all_here) {
            return Ok(());
        }
        let labels = |seats: Seats| -> String {
            let seats = seats.iter().filter_map(|seat| roster.get(seat));
            seats.map(|seat| format!("\n  {}", seat.label())).collect()
        };
        Err(Error::Refused(format!(
            "these nodes hold a later state than the rest, and too few of them to go on from:{}\n\
             If they come from a copy of the volume, take them out. If the rest were rolled back, bring back their \
             later contents, or read what survives with -o ro; `gfrfs replace --accept-loss` gives up the rest. \
             These hold the earlier state:{}",
            labels(ahead),
            labels(behind)
        )))
    }

    /// A line for each node that has a problem or is among `also`.
    pub(super) fn absentees(&self, also: Seats) -> String {
        let roster = self.roster.read();
        let absent =
            roster.iter().filter(|(index, seat)| seat.problem.is_some() || also.has(*index));
        let line = |(_, seat): (usize, &super::roster::Seat)| {
            format!(
                "\n  {}: {}",
                seat.label(),
                seat.problem.as_deref().unwrap_or("it has no readable journal")
            )
        };
        absent.map(line).collect()
    }

    pub(super) fn report_absentees(&self) {
        let mut roster = self.roster.write();
        let seats = roster.seats.iter_mut().flatten();
        seats
            .filter(|seat| seat.silent_since.is_none())
            .for_each(super::roster::Seat::report_offline);
    }
}
