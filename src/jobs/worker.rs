//! The one shape of all background work.

use std::time::Duration;

use crate::fs::{Fs, Result};

pub const TICK: Duration = Duration::from_millis(100);

/// Is told the bytes done and the bytes in all, and stops the work by returning false.
pub type Report<'a> = &'a mut dyn FnMut(u64, u64) -> bool;

/// When a worker wants its next step.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Next {
    /// It has done something, and there may be more after this much rest.
    Busy(Duration),
    /// It has found nothing to do.
    Idle,
}

impl Next {
    pub fn after(worked: bool) -> Next {
        if worked { Next::Busy(Duration::ZERO) } else { Next::Idle }
    }

    pub fn is_busy(self) -> bool {
        self != Next::Idle
    }
}

pub trait Worker: Send + 'static {
    /// For its thread and the log.
    fn name(&self) -> &'static str;

    /// Does a bounded amount of work. After an error it is called again later.
    fn step(&self, fs: &Fs) -> Result<Next>;

    /// How long it is left alone when it is idle, or has failed.
    fn interval(&self) -> Duration {
        TICK
    }
}
