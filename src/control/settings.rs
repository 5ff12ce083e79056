//! The settings that are kept on the nodes, as commands and a daemon pass them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::store::Options;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Setting {
    /// `None` is never.
    SpareAfter(Option<Duration>),
}

impl Setting {
    pub(super) fn all(options: &Options) -> Vec<Setting> {
        vec![Setting::SpareAfter(options.spare_after)]
    }

    pub(super) fn apply(self, options: &mut Options) {
        match self {
            Setting::SpareAfter(time) => options.spare_after = time,
        }
    }
}
