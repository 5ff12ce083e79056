//! Copying live data out of segments, for cleaning and for a change of layout.
//!
//! An old segment stays in the table until all its live data is in new ones that are on the nodes,
//! and stays on the nodes until that change is durable. So every byte is whole at every moment.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::clean::{Stuck, Usage};
use super::{Error, Fs, Result};
use crate::store::{Draft, Object, Reach};
use crate::tree::Span;

/// A new segment, and the old ones that it completes.
#[derive(Default)]
struct Output {
    draft: Option<Draft>,
    /// The addresses in the draft, in order.
    runs: Vec<Range<u64>>,
    /// How many of `runs` belong to the segments in `emptied`.
    complete_runs: usize,
    emptied: Vec<Usage>,
    /// Spans in earlier new segments, of the old one that was being copied when they filled up.
    carried: Vec<Span>,
    freed: usize,
}

impl Fs {
    /// Adds `segments` and `spans` to the table, takes `old` out, and makes that durable.
    pub(super) fn retable(
        &self,
        segments: &[Arc<Object>],
        old: Vec<Usage>,
        spans: Vec<Span>,
    ) -> Result<()> {
        if segments.is_empty() && old.is_empty() {
            return Ok(());
        }
        let mut committer = self.committer.lock();
        // A commit could not cut in between, and a reader never sees half of a batch.
        let mut state = self.state.lock();
        for usage in old {
            usage.spans.iter().for_each(|span| state.tree.table.remove_span(span));
            state.tree.table.remove_segment(usage.segment.info.id);
            state.tabled = state.tabled.saturating_sub(usage.segment.info.len);
            committer.dropped.push(usage.segment);
        }
        for segment in segments {
            state.tree.table.add_segment(&segment.info);
            state.tabled += segment.info.len;
        }
        spans.iter().for_each(|span| state.tree.table.add_span(span));
        state.changed(&self.store);
        let operations = state.operations;
        drop((state, committer));
        self.commit(operations)?;
        self.store.tidy();
        Ok(())
    }

    fn read_live(&self, usage: &Usage) -> Result<Vec<u8>> {
        let mut bytes = vec![0; usage.live_bytes as usize];
        let mut rest = &mut bytes[..];
        usage.live.iter().for_each(|span| {
            self.store.prefetch(&usage.segment, span.offset..span.offset + span.len())
        });
        for span in &usage.live {
            let part;
            (part, rest) = rest.split_at_mut(span.len() as usize);
            self.store.read(&usage.segment, span.offset, part, Reach::Stream)?;
        }
        Ok(bytes)
    }

    fn emit(&self, output: &mut Output) -> Result<()> {
        let (mut segments, mut spans) = (Vec::new(), Vec::new());
        if let Some(draft) = output.draft.take() {
            let stripe = self.store.seal(draft);
            self.store
                .write(&stripe)
                .inspect_err(|_| self.store.retire([stripe.object.clone()]))?;
            let mut offset = 0;
            for addresses in output.runs.drain(..) {
                spans.push(Span { addresses, segment: stripe.object.info.id, offset });
                offset += spans[spans.len() - 1].len();
            }
            segments.push(stripe.object);
        }
        let unfinished = spans.split_off(std::mem::take(&mut output.complete_runs));
        if !output.emptied.is_empty() {
            spans.append(&mut output.carried);
        }
        output.carried.extend(unfinished);
        output.freed += output.emptied.len();
        self.retable(&segments, std::mem::take(&mut output.emptied), spans)
    }

    fn copy_out(&self, output: &mut Output, usage: Usage, mut bytes: &[u8]) -> Result<()> {
        for span in &usage.live {
            let mut addresses = span.addresses.clone();
            while !addresses.is_empty() {
                if output.draft.as_ref().is_some_and(|draft| draft.room() == 0) {
                    self.emit(output)?;
                }
                let draft = output.draft.get_or_insert_with(|| self.store.draft());
                let taken = draft.append(&bytes[..(addresses.end - addresses.start) as usize]);
                let end = addresses.start + taken as u64;
                // Runs of one old segment are joined; another's are not, since they may part ways.
                match output.runs[output.complete_runs..].last_mut() {
                    Some(last) if last.end == addresses.start => last.end = end,
                    _ => output.runs.push(addresses.start..end),
                }
                (addresses.start, bytes) = (end, &bytes[taken..]);
            }
        }
        output.complete_runs = output.runs.len();
        output.emptied.push(usage);
        Ok(())
    }

    fn has_headroom(&self, output: &Output, usage: &Usage) -> bool {
        let waiting = self.unsealed_bytes() + output.draft.as_ref().map_or(0, Draft::len) as u64;
        waiting + usage.live_bytes <= self.store.space().headroom
    }

    /// Rewrites `victims` in the newest layout until the time `until`, and returns how many it
    /// freed. Those that it cannot read are added to `stuck`.
    pub(super) fn recode(
        &self,
        victims: Vec<Usage>,
        until: Duration,
        stuck: &mut Stuck,
    ) -> Result<usize> {
        let mut output = Output::default();
        for usage in victims {
            // Half a copy frees nothing, so none is begun without room for all of it.
            if !self.has_headroom(&output, &usage) {
                self.emit(&mut output)?;
                if !self.has_headroom(&output, &usage) {
                    continue;
                }
            }
            match self.read_live(&usage) {
                Ok(bytes) => self.copy_out(&mut output, usage, &bytes)?,
                Err(Error::UNREADABLE) => {
                    stuck.insert(usage.segment.info.id, usage.live_bytes);
                }
                Err(error) => return Err(error),
            }
            if self.store.runtime().now() >= until {
                break;
            }
        }
        self.emit(&mut output)?;
        Ok(output.freed)
    }
}
