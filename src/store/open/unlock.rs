//! Choosing the history, which on an encrypted volume takes its key.
//!
//! The key slots are in the journal, which only the key can authenticate. So the secret is tried on
//! whatever slots the nodes show, the journals are authenticated with the key that this yields, and the
//! slot must then be in the history that is chosen.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::fast;
use super::node_scan::{NodeScan, check_free};
use crate::crypto::{self, MasterKey, Secret, Wrapped};
use crate::format::{Log, Lsn, MAX_SLOTS};
use crate::node::{Contents, NodeId};
use crate::store::error::{Problem, Refusal};
use crate::store::journal::{Journals, elect};
use crate::store::setup::{Encryption, Setup};

/// What an encrypted volume is opened with. It is got before any node is locked.
pub struct Credentials<'a> {
    encryption: &'a Encryption,
    /// `None` if the master key is known already.
    secret: Option<Arc<Secret>>,
    seen: Option<Lsn>,
}

impl Credentials<'_> {
    /// Whether a slot has to be opened, which takes a while.
    pub fn are_slow(&self) -> bool {
        self.secret.is_some()
    }

    pub fn get(encryption: &Encryption) -> Result<Credentials<'_>, Refusal> {
        let secret = encryption.keyring.master().is_none().then(|| encryption.keyring.secret());
        let secret = secret.transpose().map_err(|why| Refusal::NoKey { why })?;
        let seen =
            encryption.rollback_anchor.latest().map_err(|why| Refusal::NoRollbackAnchor { why })?;
        Ok(Credentials { encryption, secret, seen })
    }
}

fn journals(scans: &[NodeScan]) -> Vec<(Option<NodeId>, &Journals)> {
    scans.iter().filter_map(|it| Some((it.claim(), &it.found.as_ref().ok()?.journals))).collect()
}

fn elect_among(setup: &Setup, scans: &[NodeScan], key: Option<&MasterKey>) -> Result<Log, Refusal> {
    check_free(setup, scans)?;
    let unusable = |scan: &NodeScan| {
        let problem = match &scan.found {
            Ok(found) if found.probe.contents == Contents::Empty => Problem::Empty,
            Ok(_) => Problem::NoJournal,
            Err(problem) => problem.clone(),
        };
        problem.at(scan.link.location())
    };
    elect(&journals(scans), key)
        .ok_or_else(|| Refusal::NoNode { places: scans.iter().map(unusable).collect() })
}

/// The slots that the nodes show, those that most of them do first.
fn shown_slots(scans: &[NodeScan]) -> Vec<Wrapped> {
    let nodes = journals(scans);
    let mut votes = BTreeMap::new();
    // No node may have the whole of the first record.
    let pieced = elect(&nodes, None).map(|log| log.checkpoint.description.wrapped_keys());
    let lists = nodes.iter().map(|(_, node)| &node.slots).chain(&pieced);
    for &slot in lists.flat_map(BTreeSet::from_iter) {
        *votes.entry(slot).or_insert(0) += 1;
    }
    let mut slots: Vec<Wrapped> = votes.keys().copied().collect();
    slots.sort_by_key(|slot| Reverse(votes[slot]));
    slots.truncate(3 * MAX_SLOTS);
    slots
}

fn open_any(slots: &[Wrapped], secret: &Secret) -> Result<(Wrapped, MasterKey), Refusal> {
    crypto::open_any(slots, secret).ok_or(Refusal::WrongKey)
}

/// With `recovers`, the operator has given up what this machine has seen on the fast nodes.
pub fn choose_history(
    setup: &Setup,
    credentials: Option<Credentials>,
    scans: &mut [NodeScan],
    recovers: bool,
) -> Result<Log, Refusal> {
    let Some(Credentials { encryption: Encryption { keyring, .. }, secret, seen }) = credentials
    else {
        let log = elect_among(setup, scans, None)?;
        let has_slots = journals(scans).iter().any(|(_, node)| !node.slots.is_empty());
        return if has_slots || log.checkpoint.description.keys.is_some() {
            Err(Refusal::Encrypted)
        } else {
            Ok(log)
        };
    };
    let (opened, master) = match secret.as_deref() {
        Some(secret) => {
            let slots = shown_slots(scans);
            if slots.is_empty() {
                return Err(elect_among(setup, scans, None).err().unwrap_or(Refusal::NotEncrypted));
            }
            let (slot, master) = open_any(&slots, secret)?;
            (Some((slot, secret)), Arc::new(master))
        }
        None => (None, keyring.master().expect("it needed no secret").clone()),
    };
    for found in scans.iter_mut().filter_map(|scan| scan.found.as_mut().ok()) {
        found.journals.authenticate(&master);
    }
    let log = elect_among(setup, scans, Some(&master))?;
    let slots = log.checkpoint.description.wrapped_keys();
    if let Some((_, secret)) = opened.filter(|(slot, _)| !slots.contains(slot)) {
        open_any(&slots, secret)?;
    }
    if let Some(seen) = seen.filter(|&seen| !recovers && !log.history().contains(seen)) {
        if fast::lacks_commits(&log, scans) {
            let flushed = log.checkpoint.description.flushed.unwrap_or_default();
            return Err(Refusal::FastNodesGone { flushed, absent: Vec::new() });
        }
        return Err(Refusal::Behind { found: log.log_end.lsn().sequence, seen: seen.sequence });
    }
    keyring.keep(master);
    Ok(log)
}
