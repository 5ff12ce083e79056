//! Node calls with deadlines. Each runs on a thread of its own, since a hung disk never returns.
//!
//! A call is given up once it has made no progress for the deadline, if the other nodes can do
//! without it. While they cannot, as when all disks spin up together, it is awaited with patience.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::link::{Link, Stall};
use super::metered::IoCounters;
use super::runtime::{Runtime, Task};
use crate::node::{self, Location, Node, Progress, SmallReads};

const LAST_WAIT: Duration = Duration::from_millis(500);
const POLL: Duration = Duration::from_millis(50);
/// Nodes that were slow together do not all answer in the same instant.
const GRACE: Duration = Duration::from_secs(1);

pub type Connect = dyn Fn(&Location) -> node::Result<Arc<dyn Node>> + Send + Sync;
/// Says whether the nodes that are not stalled are enough.
pub type Enough<'a> = &'a dyn Fn() -> bool;

#[derive(Clone)]
pub struct Io {
    runtime: Arc<dyn Runtime>,
    connect: Arc<Connect>,
    counters: Arc<IoCounters>,
    deadline: Duration,
    patience: Duration,
    delay: Duration,
    small_reads: Arc<SmallReads>,
}

impl Io {
    pub fn new(
        runtime: Arc<dyn Runtime>,
        connect: Arc<Connect>,
        counters: Arc<IoCounters>,
        deadline: Duration,
        patience: Duration,
        delay: Duration,
    ) -> Io {
        let patience = patience.max(deadline);
        Io { runtime, connect, counters, deadline, patience, delay, small_reads: Arc::default() }
    }

    pub fn runtime(&self) -> &Arc<dyn Runtime> {
        &self.runtime
    }

    pub fn now(&self) -> Duration {
        self.runtime.now()
    }

    pub fn connect(&self, location: &Location) -> node::Result<Arc<Link>> {
        let node = self.counters.attach(location, (self.connect)(location)?);
        Ok(Arc::new(Link::new(location.clone(), node)))
    }

    pub fn small_reads(&self) -> &Arc<SmallReads> {
        &self.small_reads
    }

    /// Calls whose bulk transfers give way to users' small reads.
    pub fn calls<K, T>(&self) -> Calls<K, T> {
        Calls { gives_way: true, ..self.urgent_calls() }
    }

    /// Calls that a user's read may be waiting for.
    pub fn urgent_calls<K, T>(&self) -> Calls<K, T> {
        let (sender, answers) = mpsc::channel();
        let (pending, started, needed_until) = Default::default();
        Calls {
            io: self.clone(),
            gives_way: false,
            sender,
            answers,
            pending,
            started,
            needed_until,
        }
    }

    /// Unlocks the nodes of a writer that is done. One with a call that hangs is asked too, without a
    /// long wait: that call may hang on a dead connection alone, and would later pass for a sign of life.
    pub fn unlock_all<'a>(&self, links: impl Iterator<Item = &'a Arc<Link>>) {
        let (doubtful, prompt): (Vec<_>, Vec<_>) = links.partition(|link| !link.is_prompt());
        let mut calls = self.calls();
        for link in doubtful {
            calls.start((), link, |node, _| {
                node.unlock();
                Ok(())
            });
        }
        self.release(prompt, |node| node.unlock());
        while calls.next(LAST_WAIT, &|| true).is_some() {}
    }

    /// Gives up locks with `release`. A node that does not answer lets go when its lease ends.
    pub fn release<'a>(
        &self,
        links: impl IntoIterator<Item = &'a Arc<Link>>,
        release: fn(&dyn Node),
    ) {
        let mut calls = self.calls();
        for link in links.into_iter().filter(|link| link.is_prompt()) {
            calls.start((), link, move |node, _| {
                release(node);
                Ok(())
            });
        }
        calls.all(&|| true);
    }
}

struct Call<K> {
    serial: usize,
    key: K,
    link: Arc<Link>,
    /// The link's count when the call began.
    give_ups: u64,
    progress: Progress,
    ticks: u64,
    moved: Duration,
    stall: Option<Stall>,
}

/// Calls in flight, each under a key of the caller's.
pub struct Calls<K, T> {
    io: Io,
    gives_way: bool,
    sender: mpsc::Sender<(usize, node::Result<T>)>,
    answers: mpsc::Receiver<(usize, node::Result<T>)>,
    pending: Vec<Call<K>>,
    started: usize,
    needed_until: Duration,
}

impl<K, T: Send + 'static> Calls<K, T> {
    pub fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    /// Whether no pending call has started or made progress within `time`.
    pub fn is_quiet_for(&self, time: Duration) -> bool {
        self.pending.iter().all(|call| call.moved + time <= self.io.now())
    }

    pub fn count_as_stalled(&mut self) {
        for call in &mut self.pending {
            call.stall = Some(Stall::new(&call.link));
        }
    }

    pub fn start(
        &mut self,
        key: K,
        link: &Arc<Link>,
        call: impl FnOnce(&dyn Node, &Progress) -> node::Result<T> + Send + 'static,
    ) {
        let job = self.prepare(key, link, call);
        self.io.runtime.spawn(job);
    }

    /// Counts a call as started, and leaves it to the caller to find a thread that may hang in it.
    pub fn prepare(
        &mut self,
        key: K,
        link: &Arc<Link>,
        call: impl FnOnce(&dyn Node, &Progress) -> node::Result<T> + Send + 'static,
    ) -> Task {
        let serial = self.started;
        let progress = if self.gives_way {
            Progress::behind(self.io.small_reads.clone())
        } else {
            Progress::default()
        };
        self.started += 1;
        self.pending.push(Call {
            serial,
            key,
            link: link.clone(),
            give_ups: link.give_ups(),
            progress: progress.clone(),
            ticks: 0,
            moved: self.io.now(),
            stall: None,
        });
        let run = link.begin(move |node| call(node, &progress));
        let delay = self.io.delay;
        let sender = self.sender.clone();
        let link = link.clone();
        Box::new(move || {
            std::thread::sleep(delay);
            if let Err(mpsc::SendError((_, Err(error)))) = sender.send((serial, run())) {
                log::debug!(
                    "{:?} failed after it was given up: {error}",
                    link.location().to_string()
                );
            }
        })
    }

    /// The next answer or missed deadline; `None` if none is pending or `limit` passes first.
    pub fn next(&mut self, limit: Duration, enough: Enough) -> Option<(K, node::Result<T>)> {
        let until = self.io.now().saturating_add(limit);
        let mut left = limit;
        while !self.pending.is_empty() {
            if let Ok((serial, result)) = self.answers.recv_timeout(left.min(POLL)) {
                if let Some(at) = self.pending.iter().position(|call| call.serial == serial) {
                    return Some((self.pending.remove(at).key, result));
                }
            } else if let Some(call) = self.take_overdue(enough) {
                return Some((call.key, Err(node::Error::Silent(self.io.deadline))));
            }
            left = until.checked_sub(self.io.now())?;
        }
        None
    }

    /// Every answer or missed deadline.
    pub fn all(mut self, enough: Enough) -> Vec<(K, node::Result<T>)> {
        std::iter::from_fn(|| self.next(Duration::MAX, enough)).collect()
    }

    /// Takes in the progress of the pending calls, as waiting for them does.
    pub fn note_progress(&mut self) {
        let now = self.io.now();
        for call in &mut self.pending {
            if call.progress.ticks() != call.ticks {
                call.ticks = call.progress.ticks();
                call.moved = now;
                call.stall = None;
            } else if call.stall.is_none() && now - call.moved >= self.io.deadline / 2 {
                call.stall = Some(Stall::new(&call.link));
            }
        }
    }

    fn take_overdue(&mut self, enough: Enough) -> Option<Call<K>> {
        self.note_progress();
        let now = self.io.now();
        if self.pending.iter().any(|call| call.stall.is_some()) && !enough() {
            self.needed_until = now + GRACE;
        }
        let limit = if now < self.needed_until { self.io.patience } else { self.io.deadline };
        let is_late = |call: &Call<K>| now - call.moved + POLL >= limit;
        let is_over = |call: &Call<K>| is_late(call) || call.link.give_ups() != call.give_ups;
        let call = self.pending.remove(self.pending.iter().position(is_over)?);
        if is_late(&call) {
            call.link.give_up();
        }
        Some(call)
    }
}
