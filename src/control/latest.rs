//! The volume's status, shared by all who monitor it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::request::Holder;
use super::status::Status;

/// A status is made no more often than this.
pub const INTERVAL: Duration = Duration::from_secs(1);

pub struct Latest {
    holder: Arc<Holder>,
    kept: Mutex<Option<(Instant, Arc<Status>)>>,
}

impl Latest {
    pub fn new(holder: Arc<Holder>) -> Latest {
        Latest { holder, kept: Mutex::default() }
    }

    pub fn no_older_than(&self, age: Duration) -> Arc<Status> {
        let mut kept = self.kept.lock();
        kept.take_if(|(made, _)| made.elapsed() >= age);
        kept.get_or_insert_with(|| (Instant::now(), self.holder.status(false).into())).1.clone()
    }
}
