//! The data of the latest short segments, for reads during an outage.
//!
//! A write that an outage refuses costs the kernel its cached pages of that file. Small files that
//! were written lately, such as logs and locks, are the likeliest to be written to again and then read.

use std::collections::VecDeque;

use parking_lot::Mutex;

use super::stripe::SegmentBuilder;
use crate::node::ObjectId;

const LONGEST: usize = 256 << 10;
const MOST_SEGMENTS: usize = 16;

#[derive(Default)]
pub struct Recent(Mutex<VecDeque<(ObjectId, Vec<u8>)>>);

impl Recent {
    /// Keeps the data of `builder`, which becomes the segment `id`, if it is short.
    pub fn add(&self, id: ObjectId, builder: &SegmentBuilder) {
        if builder.len() <= LONGEST {
            let mut data = vec![0; builder.len()];
            builder.read(0, &mut data);
            let mut segments = self.0.lock();
            segments.truncate(MOST_SEGMENTS - 1);
            segments.push_front((id, data));
        }
    }

    /// Fills `out` with the data from `offset` on, and says whether it could.
    pub fn read(&self, id: ObjectId, offset: u64, out: &mut [u8]) -> bool {
        let segments = self.0.lock();
        let data = segments.iter().find(|(kept, _)| *kept == id).map(|(_, data)| data);
        let part = data.and_then(|data| data.get(offset as usize..)?.get(..out.len()));
        part.map(|part| out.copy_from_slice(part)).is_some()
    }
}
