//! A thread for each disk.

use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Result, anyhow};

/// Does `work` for each of `jobs` at once, and calls `tick` often meanwhile.
pub fn in_parallel<J: Send, T: Send>(
    jobs: Vec<J>,
    tick: &mut dyn FnMut(),
    work: impl Fn(J) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    std::thread::scope(|scope| {
        let (running, ended) = mpsc::channel::<()>();
        let mut threads = Vec::new();
        for job in jobs {
            let (running, work) = (running.clone(), &work);
            threads.push(std::thread::Builder::new().spawn_scoped(scope, move || {
                let _running = running;
                work(job)
            })?);
        }
        drop(running);
        while ended.recv_timeout(Duration::from_millis(100)) == Err(mpsc::RecvTimeoutError::Timeout)
        {
            tick();
        }
        threads
            .into_iter()
            .map(|thread| thread.join().map_err(|_| anyhow!("a thread has panicked"))?)
            .collect()
    })
}
