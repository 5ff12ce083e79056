//! What a source remembers of its targets: how each stands, its bookmarks, and the snapshots taken for it.

use serde::{Deserialize, Serialize};

use crate::fs::error::{ReplicaFault, Result};
use crate::fs::ops::datasets::{TREE_COST, bookmark, find};
use crate::fs::ops::paths::of_trees;
use crate::fs::ops::retention::stamp;
use crate::fs::ops::snapshots::{delete, free_name, take};
use crate::fs::space::{Admission, ENTRY_COST};
use crate::fs::state::FsState;
use crate::tree::{Bookmark, Forest, Guid, Maker, Position, Replica, Snapshot, TreeId};

/// For how many seconds a target may be away before its unfinished transfer lets go of its snapshot.
const RESUMABLE: i64 = 7 * 86_400;

/// What has happened in a run of `replicate`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum News {
    /// It takes a snapshot, in place of those of earlier runs but for the ones with these cookies. One that the
    /// target has refused would otherwise stay in the way.
    Reached(Vec<u64>),
    /// The bookmark comes first, since the target's answer may be lost.
    Sending(Position),
    Accepted(Guid),
    Failed {
        why: String,
        was_reached: bool,
    },
    Forgotten,
}

/// One target of one dataset, while it changes.
struct Target<'a> {
    state: &'a mut FsState,
    dataset: TreeId,
    key: String,
}

impl Target<'_> {
    fn forest(&self) -> &Forest {
        self.state.forest()
    }

    fn bookmarks(&self) -> impl Iterator<Item = (TreeId, &Bookmark)> {
        self.forest().catalog().bookmarks(self.dataset).filter(|(_, it)| it.target == self.key)
    }

    fn keep_bookmarks(&mut self, kept: &[Option<Guid>]) -> Result<()> {
        let going = self.bookmarks().filter(|(_, it)| !kept.contains(&Some(it.identity)));
        let trees = Vec::from_iter(going.flat_map(|(top, _)| self.forest().catalog().family(top)));
        trees.into_iter().try_for_each(|id| Ok(self.state.tree_mut().forest.remove(id)?))
    }

    fn add_bookmark(&mut self, identity: Guid) -> Result<()> {
        if self.bookmarks().any(|(_, it)| it.identity == identity) {
            return Ok(());
        }
        let has_it = |(id, _): &(TreeId, _)| {
            self.forest().record(*id).is_ok_and(|it| it.identity() == identity)
        };
        let found = self.forest().catalog().snapshots(self.dataset).find(has_it);
        let (top, Snapshot { name, cookie, log_end, .. }) =
            found.map(|(top, it)| (top, it.clone())).ok_or(ReplicaFault::Deleted)?;
        bookmark(
            self.state,
            top,
            Bookmark { target: self.key.clone(), identity, name, cookie, log_end },
        )
    }

    /// Deletes those of the snapshots that were taken for it whose cookies `goes` picks.
    fn delete_snapshots(&mut self, goes: impl Fn(u64) -> bool) -> Result<()> {
        let own = Maker::Replicate(self.key.clone());
        let all = self.forest().catalog().snapshots(self.dataset).map(|(_, it)| it);
        let going = all.filter(|it| it.maker == own && goes(it.cookie)).map(|it| it.name.clone());
        let names = Vec::from_iter(going);
        delete(self.state, self.dataset, &names)
    }

    fn note(&mut self, replica: &mut Replica, news: &News) -> Result<()> {
        let now = self.state.now();
        match news {
            News::Reached(wanted) => {
                self.delete_snapshots(|cookie| !wanted.contains(&cookie))?;
                replica.reached = now.seconds;
                let name = free_name(
                    self.forest(),
                    self.dataset,
                    &format!("replica-{}", stamp(now.seconds)),
                );
                take(self.state, self.dataset, &name, now, Maker::Replicate(self.key.clone()))
            }
            News::Sending(stream) => {
                self.add_bookmark(stream.snapshot)?;
                self.keep_bookmarks(&[stream.base, Some(stream.snapshot)])
            }
            &News::Accepted(identity) => {
                let mark = self.bookmarks().find(|(_, it)| it.identity == identity);
                let Some(Bookmark { name, cookie, .. }) = mark.map(|(_, it)| it.clone()) else {
                    return Ok(());
                };
                (replica.accepted, replica.failure) = (Some((name, now.seconds)), None);
                replica.went_back = false;
                self.keep_bookmarks(&[Some(identity)])?;
                self.delete_snapshots(|other| other < cookie)
            }
            News::Failed { why, was_reached } => {
                replica.failure = Some(why.chars().take(1000).collect());
                let accepted = replica.accepted.as_ref().map(|(name, _)| name);
                let marks = Vec::from_iter(
                    self.bookmarks().map(|(_, it)| (it.cookie, Some(&it.name) == accepted)),
                );
                let is_resumable = now.seconds.saturating_sub(replica.reached) < RESUMABLE;
                if *was_reached {
                    replica.reached = now.seconds;
                }
                // A target that is away pins no data. One that answers keeps the snapshot for the way back.
                let stays = |cookie| {
                    marks.iter().any(|&(marked, is_accepted)| {
                        marked == cookie && (*was_reached || is_resumable && !is_accepted)
                    })
                };
                self.delete_snapshots(|cookie| !stays(cookie))
            }
            News::Forgotten => {
                self.keep_bookmarks(&[]).and_then(|()| self.delete_snapshots(|_| true))
            }
        }
    }
}

pub struct Targets<'a>(pub(in crate::fs) &'a Admission);

impl Targets<'_> {
    /// Each with the path of its dataset.
    pub fn list(&self) -> Result<Vec<(Vec<u8>, Replica)>> {
        let state = self.0.lock();
        let (forest, catalog) = (state.forest(), state.forest().catalog());
        let mut all = Vec::new();
        for dataset in catalog.datasets() {
            for replica in &forest.record(dataset)?.replicas {
                let mut line = Vec::from_iter(catalog.lineage(dataset).map(|(id, _)| id));
                line.reverse();
                all.push((
                    of_trees(forest, &line)?.remove(&dataset).unwrap_or_default(),
                    replica.clone(),
                ));
            }
        }
        Ok(all)
    }

    /// What the dataset at `path` remembers of the target that `named` names.
    pub fn recall(&self, path: &[u8], named: &Replica) -> Result<Option<Replica>> {
        let state = self.0.lock();
        let known = &state.forest().record(find(state.forest(), path)?)?.replicas;
        Ok(known.iter().find(|it| it.key() == named.key()).cloned())
    }

    /// The paths on this volume that a transfer has begun for.
    pub fn unfinished(&self) -> Vec<Vec<u8>> {
        self.0.lock().forest().catalog().all_incoming().map(|(_, it)| it.path.clone()).collect()
    }

    /// Of `named`, only the target, the path there and `stale_after` count.
    pub fn note(&self, path: &[u8], named: &Replica, news: &News) -> Result<()> {
        let state = self.0.lock();
        let trees = state.forest().catalog().family(find(state.forest(), path)?).len() as u64;
        drop(state);
        // A full volume needs its copy off site most, so this lives on the reserve unless it is large.
        let adds =
            matches!(news, News::Reached(_) | News::Sending(_)) && trees * TREE_COST > ENTRY_COST;
        let mut state = self.0.begin_regardless(if adds { trees * TREE_COST } else { 0 })?;
        let (dataset, key) = (find(state.forest(), path)?, named.key());
        let mut record = state.forest().record(dataset)?.clone();
        let known = record.replicas.extract_if(.., |it| it.key() == key).next();
        if known.is_none() && matches!(news, News::Forgotten) {
            return Err(ReplicaFault::UnknownTarget.into());
        }
        let mut replica =
            known.unwrap_or(Replica { reached: state.now().seconds, ..named.clone() });
        replica.stale_after = named.stale_after;
        Target { state: &mut state, dataset, key }.note(&mut replica, news)?;
        record.replicas.extend(Some(replica).filter(|_| !matches!(news, News::Forgotten)));
        record.replicas.sort_by_key(Replica::key);
        Ok(state.tree_mut().forest.describe(dataset, &record)?)
    }
}
