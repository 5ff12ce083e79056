//! The status of a read-only mount. A reader lags behind the writer, so what it finds missing may only have
//! been cleaned or moved away, and a journal that one node lacks may be on its way there. It calls a node
//! behind only if the node still is once the reader has caught up with the journal.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::control::api::{NodeState, Status};
use crate::jobs::OpenVolume;

/// How long a writer is given to finish what it has begun on some of the nodes.
const GRACE: Duration = Duration::from_secs(1);
/// A writer that never rests is not waited for any longer.
const LONGEST: Duration = Duration::from_secs(4);
const PAUSE: Duration = Duration::from_millis(100);

/// The locations of the nodes that are not online, and whether each is offline.
type Faults = BTreeSet<(String, bool)>;

fn faults(status: &Status) -> Faults {
    let behind = status.nodes.iter().filter(|node| node.state != NodeState::Online);
    behind.map(|node| (node.location.clone(), node.state == NodeState::Offline)).collect()
}

/// Whether a node answers, and lacks only the journal or may be joining.
fn may_be_catching_up(status: &Status) -> bool {
    let mut behind = status.nodes.iter().filter(|node| node.state == NodeState::Rebuilding);
    behind.any(|node| node.missing_bytes == 0 || status.changing)
}

#[derive(Default)]
pub struct ReaderStatus {
    /// The faults that were still there after catching up, and need not be checked again.
    confirmed: Mutex<Faults>,
}

impl ReaderStatus {
    pub fn status(&self, open: &OpenVolume, look: impl Fn() -> Status) -> Status {
        let began = Instant::now();
        let mut quiet_since = began;
        let status = loop {
            let known = open.news_at();
            let status = look();
            if faults(&status).is_subset(&self.confirmed.lock()) || began.elapsed() >= LONGEST {
                break status;
            }
            if let Err(error) = open.refresh() {
                log::debug!("cannot catch up with the writer: {error}");
                break status;
            }
            if open.news_at() != known {
                quiet_since = Instant::now();
                // Until the nodes are checked, the journal's record of them hides what is really missing.
                open.fs().store().prober().verify_if_quick();
            } else if quiet_since.elapsed() < GRACE && may_be_catching_up(&status) {
                std::thread::sleep(PAUSE);
            } else {
                break status;
            }
        };
        *self.confirmed.lock() = faults(&status);
        status
    }
}
