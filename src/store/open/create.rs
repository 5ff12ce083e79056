//! Making the nodes of a new volume.

use std::time::UNIX_EPOCH;

use super::candidate::{Candidate, examine, examine_places};
use super::core::Core;
use super::fast::check_apart;
use super::found::next_writer;
use crate::crypto::{Keyring, MasterKey, SlotKey};
use crate::format::{
    Configuration, Description, Keys, MemberRecord, MembershipRecord, NodeNumber, Options,
    PolicyRecord, Tier,
};
use crate::node::Location;
use crate::store::cluster::{Cluster, InitialState, MemberSet, place_at_open};
use crate::store::error::{Refusal, Result};
use crate::store::io::Runtime;
use crate::store::placement::{Pick, Pool, Sets};
use crate::store::setup::Setup;

/// Its first set is the one that equal nodes would get. Their sizes are known only once they are members.
fn describe(setup: &Setup, policy: PolicyRecord) -> Result<Description> {
    let [bulk, fast] = [Tier::Bulk, Tier::Fast].map(|tier| {
        setup.sites.iter().filter(|site| site.tier == tier).map(|site| site.number).collect()
    });
    let pool = Pool::new(&policy, bulk, fast)?;
    let equal = vec![1 << 40; pool.numbers().len()];
    let Some(Pick::New { layout, numbers }) = pool.next_set(true, &equal, 0, &[]) else {
        unreachable!("a pool that keeps its policy has a set for empty nodes");
    };
    let present = Configuration { nodes: setup.sites.iter().map(|site| site.id).collect(), policy };
    let last_number = setup.sites.iter().map(|site| site.number).max().unwrap_or(NodeNumber(0));
    Ok(Description {
        volume: setup.volume,
        members: setup
            .sites
            .iter()
            .map(|it| MemberRecord::new(it.id, it.number, it.tier))
            .collect(),
        sets: Sets::new(numbers, pool.coder(&layout, None)?).record(),
        membership: MembershipRecord {
            present,
            next: None,
            joint: false,
            recode: false,
            last_number,
        },
        options: Options::default(),
        keys: None,
        last_repair: None,
        last_scrub: None,
        flushed: None,
    })
}

/// Makes the master key, and wraps it under the keyring's secret.
fn first_slot(keyring: &Keyring, runtime: &dyn Runtime) -> Result<Keys> {
    let secret = keyring.secret().map_err(|why| Refusal::NoKey { why })?;
    let master = MasterKey::generate(|| runtime.random());
    let mut keys = Keys::default();
    let slot_key = SlotKey::new(&secret, keyring.cost(), runtime.random_id().to_le_bytes());
    let now = runtime.wall_clock().duration_since(UNIX_EPOCH).unwrap_or_default();
    keys.add(slot_key.wrap(&master), now.as_secs());
    keyring.keep(master.into());
    Ok(keys)
}

/// Fails unless the sites can keep `policy`.
pub fn check_policy(setup: &Setup, policy: &PolicyRecord) -> Result<()> {
    describe(setup, policy.clone()).map(drop)
}

fn locations(setup: &Setup) -> Vec<Location> {
    setup.sites.iter().filter_map(|site| site.location.clone()).collect()
}

/// Fails unless all sites are empty, and each fast one has a disk of its own.
pub fn check_sites(setup: &Setup) -> Result<()> {
    let candidates = examine_places(&setup.io(), &locations(setup))?;
    candidates.iter().try_for_each(Candidate::check_empty)?;
    let fast = candidates.iter().zip(&setup.sites).filter(|(_, site)| site.tier == Tier::Fast);
    Ok(check_apart(fast.map(|(candidate, _)| candidate), Vec::new())?)
}

/// Makes the sites, which must be empty, the nodes of a new volume. It exists once the caller has
/// written a checkpoint.
pub fn create(setup: &Setup, policy: PolicyRecord) -> Result<Core> {
    let candidates = examine(&setup.io(), &locations(setup))?;
    candidates.iter().try_for_each(Candidate::check_empty)?;
    let writer = next_writer(setup, 0, std::iter::empty());
    let keys =
        setup.encryption.as_ref().map(|it| first_slot(&it.keyring, &*setup.runtime)).transpose()?;
    let description = Description { keys, ..describe(setup, policy)? };
    let cluster = Cluster::new(setup.clone(), Some(writer), &description)?;
    let mut calls = cluster.io().calls();
    for (index, Candidate { link, probe, .. }) in candidates.into_iter().enumerate() {
        place_at_open(
            &cluster,
            index,
            link,
            InitialState::Listed { probe: &probe, has_journal: false },
        );
        let Some(target) = cluster.members().target(index) else { continue };
        cluster.promised(&target, probe.disk.as_ref());
        let identity = cluster.identity(target.id);
        calls.start(target.clone(), &target.link, move |node, progress| {
            node.create(identity)?;
            node.lock()?;
            node.promise(writer, progress)
        });
    }
    if cluster.finish_writes_until(calls, &|| false).len() < setup.sites.len() {
        cluster.release();
        return Err(
            Refusal::NotMade { absent: cluster.members().absentees(MemberSet::EMPTY) }.into()
        );
    }
    Ok(Core::new(cluster, setup, None, Vec::new()))
}
