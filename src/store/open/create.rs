//! Making the nodes of a new volume.

use super::candidate::{Candidate, examine};
use super::found::{Core, next_writer};
use crate::code::Code;
use crate::node::Location;
use crate::store::cluster::{Arrival, Cluster, MemberSet};
use crate::store::error::{Refusal, Result};
use crate::store::format::{
    Configuration, Description, MemberRecord, MembershipRecord, NodeNumber, SetId,
};
use crate::store::placement::StripeSet;
use crate::store::setup::Setup;

fn describe(setup: &Setup, code: Code) -> Description {
    let numbers: Vec<NodeNumber> = setup.sites.iter().map(|site| site.number).collect();
    let present =
        Configuration { set: SetId(1), voters: setup.sites.iter().map(|site| site.id).collect() };
    let last_number = numbers.iter().copied().max().unwrap_or(NodeNumber(0));
    Description {
        volume: setup.volume,
        members: setup.sites.iter().map(|site| MemberRecord::new(site.id, site.number)).collect(),
        sets: vec![StripeSet::new(present.set, numbers, code).record()],
        membership: MembershipRecord { present, next: None, joint: false, last_number },
        last_repair: None,
        last_scrub: None,
    }
}

/// Makes the sites, which must be empty, the nodes of a new volume. It exists once the caller has
/// written a checkpoint.
pub fn create(setup: &Setup, code: Code) -> Result<Core> {
    let locations: Vec<Location> =
        setup.sites.iter().filter_map(|site| site.location.clone()).collect();
    let candidates = examine(&setup.io(), &locations)?;
    candidates.iter().try_for_each(Candidate::check_empty)?;
    let writer = next_writer(setup, std::iter::empty());
    let cluster = Cluster::new(setup.clone(), Some(writer), &describe(setup, code))?;
    let mut calls = cluster.io().calls();
    for (index, Candidate { link, probe, .. }) in candidates.into_iter().enumerate() {
        cluster.arrive(index, link, Arrival::Listed { probe: &probe, has_journal: false });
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
