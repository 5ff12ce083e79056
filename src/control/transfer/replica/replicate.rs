//! One run of `replicate`: finding what the target lacks, and sending that.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use serde::Serialize;

use super::peer::{Address, Peer};
use crate::control::api::{Received, ReplicaRequest};
use crate::control::client::Client;
use crate::control::ipc::flush;
use crate::control::messages::explain;
use crate::control::transfer::held::Held;
use crate::fs::{self, News, Offer, ReplicaFault, Version, path_names};
use crate::jobs::Report;
use crate::tree::{Guid, Position, Replica};

pub struct Replication<'a> {
    pub client: &'a Client,
    pub dataset: &'a [u8],
    pub target: &'a Address,
    pub into: &'a [u8],
    pub rsh: &'a [String],
    pub rate: Option<u64>,
    pub stale_after: Duration,
    /// Whether the report wants totals, which cost a second look at what has changed.
    pub shows_progress: bool,
}

#[derive(Default, Serialize)]
pub struct Replicated {
    pub snapshots: Vec<String>,
    pub bytes_sent: u64,
    pub resumed: bool,
    pub seconds: f64,
}

/// The latest snapshot that both have, and that the target can go on from. Only a source that `went_back` may
/// take the target back too: any other would undo what a second source has sent.
fn base<'a>(offer: &Offer, own: &'a [Version], went_back: bool) -> Result<Option<&'a Version>> {
    let find = |identity: Guid| own.iter().find(|it| it.identity == identity);
    let shared = || offer.snapshots.iter().rev().filter_map(|&(it, fits)| Some((find(it)?, fits)));
    match (shared().find(|it| it.1 || went_back && offer.is_as_received), shared().next()) {
        (Some((base, _)), _) => Ok(Some(base)),
        _ if offer.is_empty => Ok(None),
        (_, Some((last, _))) => {
            let fault =
                if offer.is_as_received { ReplicaFault::Overtaken } else { ReplicaFault::Diverged };
            Err(anyhow!(fs::Error::from(fault)).context(format!("since {:?}", last.name)))
        }
        (_, None) => {
            Err(anyhow!(fs::Error::from(ReplicaFault::NotEmpty))
                .context("the two share no snapshot"))
        }
    }
}

/// The streams that bring the target up to date, each with the name of its snapshot.
fn streams(offer: &Offer, own: &[Version], went_back: bool) -> Result<Vec<(Position, String)>> {
    let base = base(offer, own, went_back)?;
    let is_lacking = |it: &&Version| {
        it.has_data
            && base.is_none_or(|base| it.cookie > base.cookie)
            && offer.snapshots.iter().all(|(has, _)| *has != it.identity)
    };
    let mut last = base.map(|it| it.identity);
    let stream = |version: &Version| {
        let start =
            Position { snapshot: version.identity, base: last.replace(version.identity), items: 0 };
        let unfinished = offer.unfinished.filter(|&it| Position { items: 0, ..it } == start);
        (unfinished.unwrap_or(start), version.name.clone())
    };
    Ok(own.iter().filter(is_lacking).map(stream).collect())
}

impl Replication<'_> {
    fn replica(&self) -> Result<Replica> {
        let (target, into) = (self.target.name(), path_names(self.into)?.join(&b'/'));
        Ok(Replica { target, into, stale_after: self.stale_after.as_secs(), ..Replica::default() })
    }

    fn note(&self, held: &Held, news: News) -> Result<()> {
        held.ask(self.dataset, ReplicaRequest::Note(self.replica()?, news))
    }

    fn versions(&self, held: &Held) -> Result<Vec<Version>> {
        held.ask(self.dataset, ReplicaRequest::Versions)
    }

    fn went_back(&self, held: &Held) -> Result<bool> {
        let known: Option<Replica> =
            held.ask(self.dataset, ReplicaRequest::Recall(self.replica()?))?;
        Ok(known.is_some_and(|it| it.went_back))
    }

    fn connect(&self) -> Result<(Peer, Offer)> {
        let mut peer = Peer::start(self.target, self.rsh, self.into, self.rate)?;
        peer.answer().map(|offer| (peer, offer))
    }

    fn check(&self, held: &Held) -> Result<()> {
        ensure!(
            !self.target.is(&self.client.volume.dir),
            "a replica belongs on another volume; `gfrfs dataset create --from` makes a copy on this one"
        );
        self.replica().and_then(|_| self.versions(held)).map(drop)
    }

    fn measure(&self, held: &Held, streams: &[(Position, String)]) -> Result<u64> {
        streams.iter().map(|it| held.ask::<u64>(self.dataset, ReplicaRequest::Measure(it.0))).sum()
    }

    /// The snapshots that a run would send before its own, and the data in them.
    pub fn forecast(&self) -> Result<Replicated> {
        Held::for_reading(self.client, |held| {
            self.check(held)?;
            let (peer, offer) = self.connect()?;
            let streams = streams(&offer, &self.versions(held)?, self.went_back(held)?)?;
            peer.finish()?;
            let (bytes_sent, resumed) =
                (self.measure(held, &streams)?, streams.iter().any(|it| it.0.items > 0));
            Ok(Replicated {
                snapshots: streams.into_iter().map(|it| it.1).collect(),
                bytes_sent,
                resumed,
                seconds: 0.0,
            })
        })
    }

    pub fn forget(&self) -> Result<()> {
        Held::for_writing(self.client, |held| self.note(held, News::Forgotten))
    }

    fn send(
        &self,
        held: &Held,
        (mut peer, offer): (Peer, Offer),
        report: Report,
    ) -> Result<Replicated> {
        let (own, went_back) = (self.versions(held)?, self.went_back(held)?);
        let unfinished =
            own.iter().find(|it| offer.unfinished.is_some_and(|at| at.snapshot == it.identity));
        let wanted = base(&offer, &own, went_back)?
            .into_iter()
            .chain(unfinished)
            .map(|it| it.cookie)
            .collect();
        flush(&self.client.volume.dir)?;
        self.note(held, News::Reached(wanted))?;
        let streams = streams(&offer, &self.versions(held)?, went_back)?;
        let total = if self.shows_progress { self.measure(held, &streams)? } else { 0 };
        let (mut result, mut done) = (Replicated::default(), 0);
        for (start, name) in streams {
            self.note(held, News::Sending(start))?;
            let sent = held.send(self.dataset, start, &mut |frame| {
                done += frame.plain_len();
                report(done, total);
                peer.write(frame.bytes())
            });
            let accepted = if sent.is_ok() || peer.has_hung_up {
                peer.answer::<Received>().and(sent)
            } else {
                sent
            };
            accepted.with_context(|| format!("while sending {name:?}"))?;
            self.note(held, News::Accepted(start.snapshot))?;
            result.resumed |= start.items > 0;
            result.snapshots.push(name);
        }
        result.bytes_sent = peer.bytes_sent;
        peer.finish().map(|()| result)
    }

    pub fn run(&self, report: Report) -> Result<Replicated> {
        let began = Instant::now();
        let result = Held::for_writing(self.client, |held| {
            self.check(held)?;
            let connected = self.connect();
            let was_reached = connected.is_ok();
            connected.and_then(|connected| self.send(held, connected, report)).inspect_err(
                |error| {
                    if let Err(error) =
                        self.note(held, News::Failed { why: explain(error), was_reached })
                    {
                        log::warn!("`gfrfs status` will not show this failure: {error:#}");
                    }
                },
            )
        })?;
        Ok(Replicated { seconds: began.elapsed().as_secs_f64(), ..result })
    }
}
