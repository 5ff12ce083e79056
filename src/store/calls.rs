//! Node calls with deadlines. Each runs on a thread of its own, since a hung disk never returns.
//!
//! A call is given up once it has made no progress for the deadline, if the other nodes can do
//! without it. While they cannot, as when all disks spin up together, it is awaited with patience.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::{Runtime, Setup};
use crate::node::{self, Location, Node, Progress};

const POLL: Duration = Duration::from_millis(50);
/// Nodes that were slow together do not all answer in the same instant.
const GRACE: Duration = Duration::from_secs(1);

/// The way to one location.
pub struct Link {
    pub location: Location,
    pub node: Arc<dyn Node>,
    running: AtomicUsize,
    stalled: AtomicUsize,
    /// Raised when one waiter gives up, so that the others need not wait as well.
    give_ups: AtomicU64,
    silent: AtomicBool,
}

impl Link {
    pub fn connect(setup: &Setup, location: &Location) -> node::Result<Arc<Link>> {
        let node = (setup.connect)(location)?;
        let (running, stalled, give_ups, silent) = Default::default();
        Ok(Arc::new(Link { location: location.clone(), node, running, stalled, give_ups, silent }))
    }

    pub fn load(&self) -> usize {
        self.running.load(Ordering::Relaxed)
    }

    /// Whether a call has missed its deadline, and none has succeeded since.
    pub fn is_silent(&self) -> bool {
        self.silent.load(Ordering::Relaxed)
    }

    /// Whether some call has been without progress for a good part of the deadline.
    pub fn is_stalled(&self) -> bool {
        self.stalled.load(Ordering::Relaxed) > 0
    }
}

struct Call<K> {
    serial: usize,
    key: K,
    link: Arc<Link>,
    give_ups: u64,
    progress: Progress,
    ticks: u64,
    moved: Duration,
    stall: Option<Stall>,
}

/// Counts toward [`Link::is_stalled`] while it lives.
struct Stall(Arc<Link>);

impl Stall {
    fn new(link: &Arc<Link>) -> Stall {
        link.stalled.fetch_add(1, Ordering::Relaxed);
        Stall(link.clone())
    }
}

impl Drop for Stall {
    fn drop(&mut self) {
        self.0.stalled.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Says whether the nodes that are not stalled are enough.
pub type Enough<'a> = &'a dyn Fn() -> bool;

/// Calls in flight, each under a key of the caller's.
pub struct Calls<K, T> {
    runtime: Arc<dyn Runtime>,
    deadline: Duration,
    patience: Duration,
    delay: Duration,
    sender: mpsc::Sender<(usize, node::Result<T>)>,
    answers: mpsc::Receiver<(usize, node::Result<T>)>,
    pending: Vec<Call<K>>,
    started: usize,
    needed_until: Duration,
}

impl<K, T: Send + 'static> Calls<K, T> {
    pub fn new(setup: &Setup) -> Self {
        let (sender, answers) = mpsc::channel();
        Calls {
            runtime: setup.runtime.clone(),
            deadline: setup.settings.deadline,
            patience: setup.settings.patience.max(setup.settings.deadline),
            delay: setup.settings.delay,
            sender,
            answers,
            pending: Vec::new(),
            started: 0,
            needed_until: Duration::ZERO,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    /// Whether no pending call has started or made progress within `time`.
    pub fn is_quiet_for(&self, time: Duration) -> bool {
        self.pending.iter().all(|call| call.moved + time <= self.runtime.now())
    }

    pub fn count_as_stalled(&mut self) {
        self.pending.iter_mut().for_each(|call| call.stall = Some(Stall::new(&call.link)));
    }

    pub fn start(
        &mut self,
        key: K,
        link: &Arc<Link>,
        call: impl FnOnce(&dyn Node, &Progress) -> node::Result<T> + Send + 'static,
    ) {
        let (serial, progress, sender, link) =
            (self.started, Progress::default(), self.sender.clone(), link.clone());
        self.started += 1;
        self.pending.push(Call {
            serial,
            key,
            link: link.clone(),
            give_ups: link.give_ups.load(Ordering::Relaxed),
            progress: progress.clone(),
            ticks: 0,
            moved: self.runtime.now(),
            stall: None,
        });
        link.running.fetch_add(1, Ordering::Relaxed);
        let delay = self.delay;
        self.runtime.spawn(Box::new(move || {
            std::thread::sleep(delay);
            let result = call(&*link.node, &progress);
            link.running.fetch_sub(1, Ordering::Relaxed);
            link.silent.fetch_and(result.is_err(), Ordering::Relaxed);
            if let Err(mpsc::SendError((_, Err(error)))) = sender.send((serial, result)) {
                log::debug!(
                    "{:?} failed after it was given up: {error}",
                    link.location.to_string()
                );
            }
        }));
    }

    /// The next answer or missed deadline; `None` if none is pending or `limit` passes first.
    pub fn next(&mut self, limit: Duration, enough: Enough) -> Option<(K, node::Result<T>)> {
        let until = self.runtime.now().saturating_add(limit);
        let mut left = limit;
        while !self.pending.is_empty() {
            if let Ok((serial, result)) = self.answers.recv_timeout(left.min(POLL)) {
                if let Some(at) = self.pending.iter().position(|call| call.serial == serial) {
                    return Some((self.pending.remove(at).key, result));
                }
            } else if let Some(at) = self.overdue(enough) {
                self.pending[at].link.silent.store(true, Ordering::Relaxed);
                return Some((
                    self.pending.remove(at).key,
                    Err(node::Error::Silent(self.deadline)),
                ));
            }
            left = until.checked_sub(self.runtime.now())?;
        }
        None
    }

    /// Every answer or missed deadline.
    pub fn all(mut self, enough: Enough) -> Vec<(K, node::Result<T>)> {
        std::iter::from_fn(|| self.next(Duration::MAX, enough)).collect()
    }

    fn overdue(&mut self, enough: Enough) -> Option<usize> {
        let now = self.runtime.now();
        for call in &mut self.pending {
            if call.progress.ticks() != call.ticks {
                (call.ticks, call.moved, call.stall) = (call.progress.ticks(), now, None);
            } else if call.stall.is_none() && now - call.moved >= self.deadline / 2 {
                call.stall = Some(Stall::new(&call.link));
            }
        }
        if self.pending.iter().any(|call| call.stall.is_some()) && !enough() {
            self.needed_until = now + GRACE;
        }
        let limit = if now < self.needed_until { self.patience } else { self.deadline };
        self.pending.iter().position(|call| {
            let late = now - call.moved + POLL >= limit;
            call.link.give_ups.fetch_add(late.into(), Ordering::Relaxed) != call.give_ups || late
        })
    }
}
