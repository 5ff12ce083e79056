//! A second simulated volume that receives snapshots, through power cuts of its own.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::bench::{Bench, FOUR, settings};
use super::datasets::{Model, Runs, is_live};
use super::run::ROOMY;
use crate::control::stream::{Receiving, receive, send};
use crate::fs::{Fs, News, Offer, Receiver, Version};
use crate::tree::{self, Position};

/// The older ones are deleted.
const KEPT: usize = 3;

type Files = BTreeMap<String, Runs>;

/// What has become of a stream.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Sent {
    Whole,
    Changes,
    ChangesSinceBookmark,
    CutShort,
}

pub struct Replica {
    bench: Bench,
    /// What it has last accepted.
    files: Files,
}

/// Those under `top`, but for the snapshots there.
fn files_under(model: &Model, top: &str) -> Files {
    let files = model.under(top).filter(|(path, _)| is_live(&format!("/{path}")));
    files.map(|(path, runs)| (path.to_owned(), runs.clone())).collect()
}

fn read(fs: &Fs) -> Files {
    files_under(&Model::read(fs).unwrap().0, "/copy/")
}

impl Replica {
    pub fn new() -> Replica {
        Replica { bench: Bench::with_secret(FOUR, ROOMY, Some("far away")), files: Files::new() }
    }

    /// The latest that both have. If the source has lost all of those, the replica begins anew.
    fn base<'a>(&mut self, far: &Fs, own: &'a [Version]) -> Option<&'a Version> {
        let offer = Receiver::offer(far.admission(), b"copy").unwrap();
        let Offer { snapshots, is_empty, is_as_received, .. } = offer;
        assert!(is_empty || is_as_received, "the replica has diverged");
        let base =
            snapshots.iter().rev().find_map(|it| own.iter().find(|own| own.identity == it.0));
        if base.is_none() && !is_empty {
            far.datasets().delete(b"copy", true).unwrap();
            far.sync().unwrap();
            self.files.clear();
        }
        base
    }

    /// Sends the newest snapshot of the root, as `model` has it. An error is the source's.
    pub fn update(&mut self, fs: &Fs, model: &Model, rng: &mut Rng) -> anyhow::Result<Sent> {
        self.bench.cut_power();
        let far = self.bench.open(settings()).unwrap();
        let own = Version::all(&fs.tree().forest, b"")?;
        let (newest, base) = (own.last().unwrap(), self.base(&far, &own));
        let start =
            Position { snapshot: newest.identity, base: base.map(|it| it.identity), items: 0 };
        let note = |news| fs.targets().note(b"", &tree::Replica::default(), &news);
        note(News::Sending(start))?;
        let mut stream = Vec::new();
        send(fs, b"", start, &mut |frame| {
            stream.extend_from_slice(frame.bytes());
            Ok(())
        })?;

        let process = self.bench.set_fuse(rng.bool().then(|| rng.u32(..3)));
        let how = Receiving { keep: None, is_resumable: true };
        let received = receive(&far, b"copy", &how, false, &mut &stream[..]);
        let received = received.and_then(|_| Ok(far.sync()?));
        assert!(received.is_ok() || self.bench.is_dead(process), "{received:?}");
        self.bench.cut_power();

        let far = self.bench.open(settings()).unwrap();
        let (found, sent) =
            (read(&far), files_under(model, &format!("/.snapshots/{}/", newest.name)));
        assert!(found == sent || received.is_err() && found == self.files, "the replica differs");
        self.files = found;
        if received.is_err() {
            return Ok(Sent::CutShort);
        }
        let all = Version::all(&far.tree().forest, b"copy").unwrap();
        let old = Vec::from_iter(all.into_iter().rev().skip(KEPT).map(|it| it.name));
        far.snapshots_of(b"copy").delete(&old).and_then(|()| far.sync()).unwrap();
        note(News::Accepted(start.snapshot))?;
        Ok(match base {
            None => Sent::Whole,
            Some(base) if base.has_data => Sent::Changes,
            Some(_) => Sent::ChangesSinceBookmark,
        })
    }
}
