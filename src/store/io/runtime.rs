//! The clock, random numbers and threads, behind one trait so that a simulation can replay them from a
//! seed.

use std::collections::VecDeque;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Condvar, Mutex};

pub type Task = Box<dyn FnOnce() + Send>;

pub trait Runtime: Send + Sync {
    /// A clock that never goes back.
    fn now(&self) -> Duration;
    fn wall_clock(&self) -> SystemTime;
    fn random(&self) -> u64;
    fn sleep(&self, time: Duration);
    /// Starts `job` without waiting for any other. A simulation runs it before returning, so the
    /// caller must hold no lock that the job takes.
    fn spawn(&self, job: Task);

    fn random_id(&self) -> u128 {
        u128::from(self.random()) << 64 | u128::from(self.random())
    }
}

/// The runtime outside the simulation. Threads are added on demand, since any of them may be stuck on a
/// hung node.
pub struct Threads {
    start: Instant,
    pool: Arc<Mutex<Pool>>,
}

#[derive(Default)]
struct Pool {
    jobs: VecDeque<Task>,
    /// The last to go idle is woken first, while its caches are warm, which lets the rest expire.
    idle: Vec<Arc<Condvar>>,
}

const IDLE_LIMIT: Duration = Duration::from_secs(10);

impl Default for Threads {
    fn default() -> Self {
        Threads { start: Instant::now(), pool: Arc::default() }
    }
}

fn work(pool: &Mutex<Pool>) {
    let wake = Arc::new(Condvar::new());
    let mut guard = pool.lock();
    loop {
        while let Some(job) = guard.jobs.pop_front() {
            parking_lot::MutexGuard::unlocked(&mut guard, job);
        }
        guard.idle.push(wake.clone());
        wake.wait_for(&mut guard, IDLE_LIMIT);
        if let Some(at) = guard.idle.iter().position(|idle| Arc::ptr_eq(idle, &wake)) {
            guard.idle.remove(at);
            return;
        }
    }
}

impl Runtime for Threads {
    fn now(&self) -> Duration {
        self.start.elapsed()
    }

    fn wall_clock(&self) -> SystemTime {
        SystemTime::now()
    }

    fn random(&self) -> u64 {
        getrandom::u64().expect("Linux supplies random numbers")
    }

    fn sleep(&self, time: Duration) {
        std::thread::sleep(time);
    }

    fn spawn(&self, job: Task) {
        let mut pool = self.pool.lock();
        pool.jobs.push_back(job);
        let idle = pool.idle.pop();
        drop(pool);
        if let Some(idle) = idle {
            idle.notify_one();
            return;
        }
        let shared = self.pool.clone();
        if let Err(error) =
            std::thread::Builder::new().name("gfrfs-io".into()).spawn(move || work(&shared))
        {
            log::warn!("cannot start a thread, so this one does its work: {error}");
            let job = self.pool.lock().jobs.pop_back();
            if let Some(job) = job {
                job();
            }
        }
    }
}

/// Maps `items` on up to `width` threads, the caller's among them, and keeps their order.
pub fn parallel<T: Send + 'static, R: Send + 'static>(
    runtime: &dyn Runtime,
    width: usize,
    items: Vec<T>,
    job: impl Fn(T) -> R + Send + Sync + 'static,
) -> Vec<R> {
    let count = items.len();
    let shared = Arc::new((Mutex::new(items.into_iter().enumerate()), job));
    let (sender, results) = mpsc::channel();
    let worker = move || {
        let (queue, job) = &*shared;
        let done: Vec<_> =
            std::iter::from_fn(|| queue.lock().next()).map(|(at, item)| (at, job(item))).collect();
        // What the job holds on to must be free by the time that the caller goes on.
        drop(shared);
        sender.send(done).expect("the caller waits for every worker");
    };
    for _ in 1..width.min(count) {
        runtime.spawn(Box::new(worker.clone()));
    }
    worker();
    let mut results: Vec<_> = results.into_iter().flatten().collect();
    assert_eq!(results.len(), count, "a worker panicked");
    results.sort_unstable_by_key(|&(at, _)| at);
    results.into_iter().map(|(_, result)| result).collect()
}
