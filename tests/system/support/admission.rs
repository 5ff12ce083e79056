//! Decides when a test may start, so that tests that wait overlap and tests that compute do not pile up.
//!
//! `scripts/test` gives the runner many more threads than there are cores. A few tests always run,
//! and one more starts only while a core is idle. A slow or busy machine thus runs fewer at once.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

/// Long enough for the test that started last to show in the load.
const SAMPLE: Duration = Duration::from_millis(100);

static RUNNING: AtomicUsize = AtomicUsize::new(0);

/// Counts a test as running until it is dropped.
pub struct Permit(());

impl Permit {
    pub fn acquire() -> Permit {
        static QUEUE: Mutex<()> = Mutex::new(());
        let _first_in_line = QUEUE.lock().unwrap();
        let cores = std::thread::available_parallelism().unwrap().get();
        while RUNNING.load(Ordering::SeqCst) > cores && busy_cores() > cores as f64 - 0.5 {}
        RUNNING.fetch_add(1, Ordering::SeqCst);
        Permit(())
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        RUNNING.fetch_sub(1, Ordering::SeqCst);
    }
}

/// How many of the machine's cores are at work during the next [`SAMPLE`].
fn busy_cores() -> f64 {
    let (busy_before, all_before, _) = cpu_times();
    std::thread::sleep(SAMPLE);
    let (busy, all, cores) = cpu_times();
    cores as f64 * (busy - busy_before) / (all - all_before).max(1.0)
}

/// The busy and the total ticks since boot, and the number of cores that they are summed over.
fn cpu_times() -> (f64, f64, usize) {
    const NICE: usize = 1;
    const IDLE: usize = 3;
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    let mut lines = stat.lines().filter(|line| line.starts_with("cpu"));
    let fields = lines.next().unwrap().split_whitespace().skip(1).take(8);
    let ticks: Vec<f64> = fields.map(|field| field.parse().unwrap()).collect();
    let all: f64 = ticks.iter().sum();
    // Work of a lower priority gives way to the tests.
    let are_tests_nice = rustix::process::getpriority_process(None).unwrap() > 0;
    let spare = ticks[IDLE] + if are_tests_nice { 0.0 } else { ticks[NICE] };
    (all - spare, all, lines.count())
}
