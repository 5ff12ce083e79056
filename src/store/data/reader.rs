//! Reading the data of segments and packs: the right bytes, or an error.

use std::ops::Range;
use std::sync::Arc;

use super::activity::Activity;
use super::audit::Auditor;
use super::chunks::ReadAhead;
use super::direct::Direct;
use super::plain::{PlainReader, key_of};
use super::recent::Recent;
use super::stripe::Stripe;
use crate::node::Buffer;
use crate::store::catalog::{Catalog, Pin};
use crate::store::cluster::Cluster;
use crate::store::error::{Error, Result};
use crate::store::io::Task;
use crate::store::probe::Prober;

pub struct ObjectReader {
    cluster: Arc<Cluster>,
    catalog: Arc<Catalog>,
    prober: Arc<Prober>,
    plain: Arc<PlainReader>,
    auditor: Arc<Auditor>,
    recent: Arc<Recent>,
    activity: Arc<Activity>,
}

impl ObjectReader {
    pub fn new(
        cluster: Arc<Cluster>,
        catalog: Arc<Catalog>,
        prober: Arc<Prober>,
        recent: Arc<Recent>,
        activity: Arc<Activity>,
    ) -> ObjectReader {
        let plain = Arc::new(PlainReader::new(cluster.clone(), catalog.clone()));
        let auditor = Arc::new(Auditor::new(cluster.clone(), catalog.clone(), plain.clone()));
        ObjectReader { cluster, catalog, prober, plain, auditor, recent, activity }
    }

    pub fn auditor(&self) -> &Arc<Auditor> {
        &self.auditor
    }

    fn read_once(
        &self,
        object: &Pin,
        offset: u64,
        out: &mut [u8],
        read_ahead: ReadAhead,
    ) -> Result<()> {
        let met_forgery = self.plain.read(object, offset as usize, out, read_ahead)?;
        if met_forgery {
            self.auditor.find_culprits(object);
        }
        Ok(())
    }

    /// Fills `out` with the data from `offset` on: the right bytes, or an error.
    pub fn read(
        &self,
        object: &Pin,
        offset: u64,
        out: &mut [u8],
        read_ahead: ReadAhead,
    ) -> Result<()> {
        if offset.checked_add(out.len() as u64).is_none_or(|end| end > object.info().len) {
            return Err(Error::Unreadable);
        }
        self.activity.note();
        let Err(error) = self.read_once(object, offset, out, read_ahead) else {
            return Ok(());
        };
        // A node may have come back since it was last probed.
        let returned = self.prober.seek_the_absent();
        let assumed = self.cluster.writer().is_none() && self.catalog.assume_copies(object);
        if returned || assumed {
            self.read_once(object, offset, out, read_ahead)
        } else {
            Err(error)
        }
    }

    /// [`ObjectReader::read`], waiting as a write would for nodes that have only just gone.
    pub fn read_patiently(
        &self,
        object: &Pin,
        offset: u64,
        out: &mut [u8],
        read_ahead: ReadAhead,
    ) -> Result<()> {
        let until = self.cluster.io().now() + self.cluster.settings().patience;
        let mut result = self.read(object, offset, out, read_ahead);
        if result.is_err() {
            self.prober.probe_the_vanishing();
            if self.cluster.outage().is_some() && self.recent.read(object.info().id, offset, out) {
                return Ok(());
            }
        }
        while result.is_err()
            && self.prober.await_return(self.catalog.replica_state(object).set, until)
        {
            result = self.read(object, offset, out, read_ahead);
        }
        if result.is_err() {
            self.catalog
                .damage()
                .add_loss(object.info().id, offset..offset.saturating_add(out.len() as u64));
        }
        result
    }

    /// Fills `out` with data of a stripe that is still in memory.
    pub fn read_stripe(&self, stripe: &Stripe, offset: u64, out: &mut [u8]) -> Result<()> {
        let key = key_of(stripe.object(), &self.cluster)?;
        stripe.read(key.as_ref(), offset as usize, out).map_err(|_| Error::Unreadable)
    }

    /// Prepares to read `len` bytes from `offset` on the caller's thread, if one call gets them.
    pub fn direct(
        &self,
        object: &Pin,
        offset: u64,
        len: u64,
        read_ahead: ReadAhead,
    ) -> Option<(Direct, Task)> {
        let end = offset.checked_add(len).filter(|&end| end <= object.info().len)?;
        self.activity.note();
        self.plain.direct(object, offset as usize..end as usize, read_ahead)
    }

    /// Starts to read a range of the data that is about to be asked for.
    pub fn prefetch(&self, object: &Pin, range: Range<u64>) {
        let range = range.start as usize..range.end.min(object.info().len) as usize;
        if !range.is_empty() {
            self.plain.prefetch(object, range);
        }
    }

    /// Whether a copy is missing, so that reading a part of the object takes a decode.
    pub fn must_decode(&self, object: &Pin) -> bool {
        self.plain.must_decode(object)
    }

    /// The stored bytes that these ranges of the data account for, which must lie within it. That
    /// may take a read of the index.
    pub fn stored_share(
        &self,
        object: &Pin,
        ranges: impl Iterator<Item = Range<u64>> + Clone,
    ) -> u64 {
        let info = object.info();
        let bytes = ranges.clone().map(|range| range.end - range.start).sum::<u64>();
        let is_uneven = info.is_compressed() && (1..info.len).contains(&bytes);
        // Without the index, an even share is the best guess. Whoever reads the data gets the error.
        let frames = is_uneven.then(|| self.plain.frames(object).ok().flatten()).flatten();
        let Some(frames) = frames else { return info.even_share(bytes) };
        let shares = ranges.map(|range| frames.share(&(range.start as usize..range.end as usize)));
        let all = frames.share(&(0..info.len as usize));
        info.stored_len() - all.saturating_sub(shares.sum::<usize>().max(1)) as u64
    }

    /// Lets go of what was read ahead for streams that have ended, and of spare buffers.
    pub fn trim_cache(&self) {
        self.plain.trim_cache();
        Buffer::trim_pool();
    }
}
