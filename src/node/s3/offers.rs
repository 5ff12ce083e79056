//! Access keys that commands have offered to this process.
//!
//! A daemon's environment never changes, so this is its way to a new key when that one expires. Like
//! the environment, the offers belong to the whole process: a reader makes new buckets at each checkpoint.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::access_key::AccessKey;

/// How long an offer stands if no bucket needs it. A key that is revoked later is then not silently
/// replaced by that of whoever once ran a command.
const LIFETIME: Duration = Duration::from_secs(300);
const MOST: usize = 4;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyOffer {
    /// The key is sent to no other server.
    pub(super) server: String,
    pub(super) key: AccessKey,
}

struct Offers {
    /// The newest is first.
    waiting: Vec<(KeyOffer, Instant)>,
    /// The last that a bucket accepted.
    in_use: Option<KeyOffer>,
}

static OFFERS: Mutex<Offers> = Mutex::new(Offers { waiting: Vec::new(), in_use: None });

impl KeyOffer {
    /// Keeps the key for any bucket of this process that refuses its own.
    pub fn keep(self) {
        let waiting = &mut OFFERS.lock().waiting;
        waiting.retain(|(offer, _)| *offer != self);
        waiting.insert(0, (self, Instant::now()));
        waiting.truncate(MOST);
    }
}

/// The keys to try on `server`.
pub fn keys_for(server: &str) -> Vec<AccessKey> {
    let Offers { waiting, in_use } = &mut *OFFERS.lock();
    waiting.retain(|(_, at)| at.elapsed() < LIFETIME);
    let all = in_use.iter().chain(waiting.iter().map(|(offer, _)| offer));
    all.filter(|offer| offer.server == server).map(|offer| offer.key.clone()).collect()
}

/// Notes that `server` has accepted an offered key.
pub fn note_accepted(server: &str, key: &AccessKey) {
    let offer = Some(KeyOffer { server: server.into(), key: key.clone() });
    if std::mem::replace(&mut OFFERS.lock().in_use, offer.clone()) != offer {
        log::info!("the buckets' credentials were refused, so those of a later command are in use");
    }
}
