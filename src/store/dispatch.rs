//! Calling members, and taking those that fail out of use.

use std::time::Duration;

use super::Store;
use super::calls::{Calls, Enough};
use super::roster::{State, Target};
use crate::node::{self, Node, Progress};

impl Store {
    /// Whether the nodes that answer are enough, so that the others can be given up.
    pub(super) fn can_spare_the_stalled(&self) -> bool {
        let roster = self.roster.read();
        let prompt = roster.prompt();
        match self.writer {
            Some(_) => roster.suffice(roster.at_least(State::Online).and(prompt)),
            None => {
                roster.decodes(Some(roster.newest()), roster.at_least(State::Readable).and(prompt))
            }
        }
    }

    /// Calls one node, within the deadline.
    pub(super) fn call<T: Send + 'static>(
        &self,
        target: &Target,
        call: impl FnOnce(&dyn Node, &Progress) -> node::Result<T> + Send + 'static,
    ) -> node::Result<T> {
        let mut calls = Calls::new(&self.setup);
        calls.start((), &target.link, call);
        calls.all(&|| self.can_spare_the_stalled()).pop().expect("every call ends").1
    }

    /// Changes nodes in parallel. Those that fail go offline; the rest are returned.
    pub(super) fn change<C>(&self, targets: Vec<Target>, call: impl Fn(&Target) -> C) -> Vec<Target>
    where
        C: FnOnce(&dyn Node, &Progress) -> node::Result<()> + Send + 'static,
    {
        self.change_until(&|| self.can_spare_the_stalled(), targets, call)
    }

    /// The same, waiting with patience for slow nodes unless the rest are `enough`.
    pub(super) fn change_until<C>(
        &self,
        enough: Enough,
        targets: Vec<Target>,
        call: impl Fn(&Target) -> C,
    ) -> Vec<Target>
    where
        C: FnOnce(&dyn Node, &Progress) -> node::Result<()> + Send + 'static,
    {
        let mut calls = Calls::new(&self.setup);
        for target in targets {
            let (link, call) = (target.link.clone(), call(&target));
            calls.start(target, &link, call);
        }
        let mut done = Vec::new();
        while let Some((target, result)) = calls.next(Duration::MAX, enough) {
            match result {
                Ok(()) => done.push(target),
                Err(error) => self.write_failed(&target, &error),
            }
        }
        done
    }

    pub(super) fn write_failed(&self, target: &Target, error: &node::Error) {
        match error {
            node::Error::Unreachable(_) | node::Error::Silent(_) => {
                self.call_failed(target, "a write failed", error)
            }
            node::Error::NotFound => {
                self.demote(target, State::Readable, "a write failed: its files are gone".into())
            }
            other => self.demote(target, State::Readable, format!("a write failed: {other}")),
        }
    }

    /// Goes on without a node.
    pub(super) fn call_failed(&self, target: &Target, what: &str, error: &node::Error) {
        match error {
            node::Error::Silent(_) => self.fall(target, State::Away, error.to_string(), true),
            _ if what.is_empty() => self.demote(target, State::Away, error.to_string()),
            _ => self.demote(target, State::Away, format!("{what}: {error}")),
        }
    }

    /// Takes a node down to `state` for a fault. A node that is already as low only gets the new reason.
    pub(super) fn demote(&self, target: &Target, state: State, problem: String) {
        self.fall(target, state, problem, false);
    }

    /// Silence alone is no failure, until it has lasted longer than any disk takes to wake.
    fn fall(&self, target: &Target, state: State, problem: String, silent: bool) {
        let now = self.runtime().now();
        let mut roster = self.roster.write();
        let Some(seat) = roster.current(target) else { return };
        let fell = seat.state > state;
        if fell {
            if seat.state == self.in_use() {
                seat.left_at = Some(now);
                seat.watch.fell(now, silent, !self.is_whole(seat));
            }
            seat.spell += 1;
            (seat.state, seat.journal) = (state, false);
        }
        seat.problem = Some(problem);
        if !silent && (fell || seat.silent_since.is_some()) {
            seat.count_failure();
        } else if fell && !seat.failed && seat.silent_since.is_none() {
            seat.silent_since = Some(now);
            let problem = seat.problem.as_deref().unwrap_or_default();
            log::info!("{} is slow, and is left out for now: {problem}", seat.label());
        } else if seat.silent_since.is_none() {
            seat.report_offline();
        }
        drop(roster);
        if fell {
            self.recount();
        }
    }
}
