//! The reasons to refuse a writer. Each names the nodes concerned.

use super::core::Core;
use crate::store::catalog::ReplicaState;
use crate::store::cluster::{Cluster, Member, MemberSet};
use crate::store::error::Refusal;

/// Whether `voters` alone could be written to, as far as the stripe sets tell.
pub fn could_suffice(cluster: &Cluster, voters: MemberSet) -> bool {
    let members = cluster.members();
    !(voters - members.fast()).is_empty()
        && (cluster.settings().accept_loss || members.decodes_all(members.readable()))
}

/// `is_whole` says whether nothing else stands in a writer's way.
pub fn check_majority(core: &Core, voters: MemberSet, is_whole: bool) -> Result<(), Refusal> {
    let suffice = is_whole && could_suffice(&core.cluster, voters);
    let members = core.cluster.members();
    if core.cluster.settings().degraded || members.is_majority(voters) {
        return Ok(());
    }
    let bulk = members.all() - members.fast();
    let absent = members.absentees(bulk - voters);
    Err(Refusal::NoMajority { votes: (voters & bulk).len(), members: bulk.len(), absent, suffice })
}

/// Refuses to write on top of state that absent bulk nodes are needed to read.
pub fn check_decodable(core: &Core) -> Result<(), Refusal> {
    let members = core.cluster.members();
    let present = members.readable();
    let segments = core.catalog.count(|state| {
        !(present | members.fast()).includes(members.owners(state.set))
            && !members.decodes(state.set, state.have & present)
    });
    if segments == 0 || core.cluster.settings().accept_loss {
        return Ok(());
    }
    Err(Refusal::Undecodable { segments, absent: members.absentees(MemberSet::EMPTY) })
}

/// Which voters are behind the last settled record.
pub struct Lag {
    pub voters: MemberSet,
    /// Those that lack it, and those that have never heard of its writer.
    pub behind: MemberSet,
    pub unaware: MemberSet,
}

/// Refuses a history that too many of the nodes at hand know nothing of. Either they were rolled
/// back, or the others come from a copy of the volume, and only the operator knows which.
pub fn check_not_rolled_back(
    core: &Core,
    Lag { voters, behind, unaware }: Lag,
) -> Result<(), Refusal> {
    let members = core.cluster.members();
    let ahead = voters - behind;
    // Not even a writer that waived the majority could have done without so many.
    let implausible =
        members.is_majority(unaware) && !members.decodes(members.sets().filling().id(), ahead);
    let is_stranded = |state: &ReplicaState| {
        !state.have.includes(members.owners(state.set) & behind)
            && !members.decodes(state.set, state.have)
    };
    // While nodes are absent, it is they that are needed.
    let stranded = members.readable() == members.all() && core.catalog.count(is_stranded) > 0;
    if core.cluster.settings().accept_loss || !(implausible || stranded) {
        return Ok(());
    }
    let labels = |indexes| members.among(indexes).map(Member::label).collect();
    Err(Refusal::RolledBack { ahead: labels(ahead), behind: labels(behind) })
}
