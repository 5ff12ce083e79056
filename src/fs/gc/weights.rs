//! How many stored bytes are alive in compressed segments, which takes their indexes to say.

use std::collections::HashMap;

use super::usage::MarkPhase;
use crate::node::ObjectId;
use crate::store::Store;
use crate::tree::Malformed;

/// Beyond this many segments, an even share stands in for the index.
const MOST: usize = 16_384;

/// Of compressed segments that are partly dead: the live data, and the stored bytes of that.
#[derive(Default)]
pub struct Weights(HashMap<ObjectId, (u64, u64)>);

impl Weights {
    /// Turns the marked lengths into stored bytes. An index is read again only when more has died.
    pub fn weigh(&mut self, marks: &mut MarkPhase, store: &Store) -> Result<(), Malformed> {
        let known = std::mem::take(&mut self.0);
        let mut unknown = Vec::new();
        let table = marks.table().clone();
        for (at, (info, segment)) in table.segments().zip(&mut marks.segments).enumerate() {
            let info = info?;
            let plain = segment.live;
            segment.len = info.stored_len();
            segment.live = info.even_share(plain);
            if let Some(&(_, weight)) = known.get(&info.id).filter(|(live, _)| *live == plain) {
                segment.live = weight;
                self.0.insert(info.id, (plain, weight));
            } else if !segment.is_resting && info.is_compressed() && (1..info.len).contains(&plain)
            {
                unknown.push(at);
            }
        }
        unknown.truncate(MOST.saturating_sub(self.0.len()));
        for (usage, &at) in marks.usage_of(&unknown)?.iter().zip(&unknown) {
            if let Some(weight) = usage.live_stored(store) {
                marks.segments[at].live = weight;
                self.0.insert(usage.segment.id, (usage.live_bytes, weight));
            }
        }
        Ok(())
    }
}
