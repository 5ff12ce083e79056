//! A thread for each worker, until all are stopped.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::current_fs::CurrentFs;
use super::worker::{Next, Worker};

#[derive(Default)]
struct Stop {
    wanted: Mutex<bool>,
    wake: Condvar,
}

impl Stop {
    /// Waits, and says whether it is time to stop.
    fn comes_within(&self, time: Duration) -> bool {
        let mut wanted = self.wanted.lock();
        self.wake.wait_while_for(&mut wanted, |wanted| !*wanted, time);
        *wanted
    }
}

#[derive(Default)]
pub struct Scheduler {
    stop: Arc<Stop>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

fn run(worker: &dyn Worker, latest: &CurrentFs, stop: &Stop) {
    let mut rest = worker.interval();
    let mut last_error = None;
    while !stop.comes_within(rest) {
        let result = worker.step(&latest.fs());
        rest = if let Ok(Next::Busy(rest)) = result { rest } else { worker.interval() };
        let error = result.err();
        if let Some(error) = error.as_ref().filter(|_| error != last_error) {
            log::error!(
                "background work ({}) is held up, and will be tried again: {error}",
                worker.name()
            );
        }
        last_error = error;
    }
}

impl Scheduler {
    pub fn start(&self, worker: Box<dyn Worker>, latest: Arc<CurrentFs>) -> std::io::Result<()> {
        let stop = self.stop.clone();
        let thread = std::thread::Builder::new().name(format!("gfrfs-{}", worker.name()));
        self.threads.lock().push(thread.spawn(move || run(&*worker, &latest, &stop))?);
        Ok(())
    }

    /// Returns once every worker has finished its step.
    pub fn stop(&self) {
        *self.stop.wanted.lock() = true;
        self.stop.wake.notify_all();
        for thread in self.threads.lock().drain(..) {
            if thread.join().is_err() {
                log::error!("a background thread had panicked");
            }
        }
    }
}
