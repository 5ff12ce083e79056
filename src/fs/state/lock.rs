//! The lock around the state. Whatever is sealed under it starts for the nodes when it is let go,
//! and the pages that the tree has discarded are freed only then.

use std::ops::{Deref, DerefMut};

use parking_lot::{Mutex, MutexGuard};

use super::fs_state::FsState;

pub struct SharedState(Mutex<FsState>);

impl SharedState {
    pub fn new(state: FsState) -> SharedState {
        SharedState(Mutex::new(state))
    }

    pub fn lock(&self) -> Locked<'_> {
        Locked(Some(self.0.lock()))
    }
}

pub struct Locked<'a>(Option<MutexGuard<'a, FsState>>);

impl Deref for Locked<'_> {
    type Target = FsState;

    fn deref(&self) -> &FsState {
        self.0.as_ref().expect("held until dropped")
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut FsState {
        self.0.as_mut().expect("held until dropped")
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        let unsent = self.finish();
        let discarded = self.tree_mut().take_discarded();
        self.0 = None;
        for sealed in unsent {
            sealed.start_sending();
        }
        drop(discarded);
    }
}
