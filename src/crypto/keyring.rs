//! What one process knows of a volume's key. It asks for the secret once, and keeps it only until it
//! has the master key.

use std::fmt;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::key::MasterKey;
use super::secret::Secret;
use super::slot::Cost;

/// Gets the secret, or says why there is none.
type Ask = dyn Fn() -> Result<Secret, String> + Send + Sync;

pub struct Keyring {
    ask: Box<Ask>,
    cost: Cost,
    secret: Mutex<Option<Arc<Secret>>>,
    master: OnceLock<Arc<MasterKey>>,
}

impl fmt::Debug for Keyring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Keyring")
    }
}

impl Keyring {
    /// `cost` is that of a new volume's slot.
    pub fn new(
        cost: Cost,
        ask: impl Fn() -> Result<Secret, String> + Send + Sync + 'static,
    ) -> Keyring {
        Keyring { ask: Box::new(ask), cost, secret: Mutex::default(), master: OnceLock::new() }
    }

    pub fn cost(&self) -> Cost {
        self.cost
    }

    pub fn secret(&self) -> Result<Arc<Secret>, String> {
        let mut secret = self.secret.lock();
        let known = match secret.take() {
            Some(known) => known,
            None => Arc::new((self.ask)()?),
        };
        Ok(secret.insert(known).clone())
    }

    pub fn master(&self) -> Option<&Arc<MasterKey>> {
        self.master.get()
    }

    pub fn keep(&self, master: Arc<MasterKey>) {
        self.master.get_or_init(|| master);
        *self.secret.lock() = None;
    }
}
