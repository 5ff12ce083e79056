//! A stripe set as those who plan moves and recoding see it.

use std::sync::Arc;

use super::coder::Coder;
use crate::format::{NodeNumber, SetId};

/// What a set holds.
#[derive(Clone)]
pub struct Load {
    pub id: SetId,
    pub coder: Arc<Coder>,
    /// Its owners, once its moves have ended.
    pub numbers: Vec<NodeNumber>,
    /// The bytes on each of them.
    pub bytes: u64,
    pub segments: usize,
    /// Whether one of them cannot be copied whole.
    pub has_lost: bool,
}
