//! Carrying out the requests of replication.

use std::io::Read;

use anyhow::Result;

use super::datasets::DatasetRunner;
use crate::control::api::{Answer, Received, ReplicaRequest};
use crate::control::stream::{Receiving, receive};
use crate::fs::{Outgoing, Receiver, Version};
use crate::tree::Position;

impl DatasetRunner<'_> {
    pub fn run_for_replica(&self, request: ReplicaRequest) -> Result<Answer> {
        let (fs, path) = (self.fs, self.path());
        Ok(match request {
            ReplicaRequest::Offer => Answer::Offer(Receiver::offer(fs.admission(), path)?),
            ReplicaRequest::Discard => {
                let was_there = Receiver::discard_at(fs.admission(), path)?;
                self.sync().map(|_| Answer::Discarded(was_there))?
            }
            ReplicaRequest::Versions => Answer::Versions(Version::all(&fs.tree().forest, path)?),
            ReplicaRequest::Find { snapshot, since } => {
                let forest = fs.tree().forest;
                let base =
                    since.map(|name| Version::named(&forest, path, &name, true)).transpose()?;
                let snapshot = Version::named(&forest, path, &snapshot, false)?;
                Answer::Position(Position { snapshot, base, items: 0 })
            }
            ReplicaRequest::Measure(start) => {
                Answer::Bytes(Outgoing::new(&fs.tree().forest, path, start)?.measure()?)
            }
            ReplicaRequest::Recall(named) => Answer::Recalled(fs.targets().recall(path, &named)?),
            ReplicaRequest::Note(replica, news) => {
                fs.targets().note(path, &replica, &news)?;
                self.sync()?
            }
        })
    }

    pub fn receive(&self, how: &Receiving, input: &mut dyn Read) -> Result<Received> {
        let published = receive(self.fs, self.path(), how, self.kernel.is_some(), input)?;
        self.publish(&published.stale)?;
        Ok(Received { snapshot: published.name, thinned: published.thinned })
    }
}
