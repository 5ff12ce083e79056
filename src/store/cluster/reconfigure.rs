//! Applies the steps of a change of membership to the members, their pools and their stripe sets.

use std::sync::Arc;

use super::cancel::Undo;
use super::cluster::Cluster;
use super::locations::vacate;
use super::member::Member;
use super::member_set::MemberSet;
use super::members::Members;
use super::membership::{Readiness, Step};
use crate::format::{Configuration, MAX_MEMBERS, MemberRecord, NodeNumber, SetId};
use crate::node::NodeId;
use crate::store::error::{Problem, Refusal};
use crate::store::io::Link;
use crate::store::placement::{Pool, StripeSet};

/// A change of membership.
pub enum Plan {
    Replace { old: NodeId, new: NodeId },
    Reconfigure { pool: Arc<Pool>, nodes: Vec<NodeId>, last_number: NodeNumber, recode: bool },
}

/// Adds `newcomers`, and begins the change.
pub fn begin_change(
    cluster: &Cluster,
    plan: Plan,
    newcomers: Vec<(MemberRecord, Arc<Link>)>,
) -> Result<(), Refusal> {
    cluster.update(|members| {
        if members.all().len() + newcomers.len() > MAX_MEMBERS {
            return Err(Refusal::TooManyMembers { most: MAX_MEMBERS });
        }
        match plan {
            Plan::Replace { old, new } => members.membership.begin_replace(old, new),
            Plan::Reconfigure { pool, nodes, last_number, recode } => {
                let next = Configuration { nodes, policy: pool.policy().clone() };
                members.membership.begin(next, last_number, recode);
                members.last_pool = pool;
            }
        }
        for (record, link) in newcomers {
            add_member(members, record, link);
        }
        members.assign_roles();
        Ok(())
    })
}

fn add_member(members: &mut Members, record: MemberRecord, link: Arc<Link>) {
    vacate(members, link.location());
    let mut member = Member::new(record);
    if member.is_fast() {
        members.membership.deny_vote(member.id());
    }
    member.place(Some(link), Problem::Joining);
    member.mute_log();
    match members.slots.iter().position(Option::is_none) {
        Some(free) => members.slots[free] = Some(member),
        None => members.slots.push(Some(member)),
    }
}

/// Says whether there was anything to cancel. If so, a checkpoint is due.
pub fn cancel_change(cluster: &Cluster, undo: Undo) -> bool {
    assert!(cluster.writer().is_some(), "only a writer cancels a change");
    cluster.update(|members| members.cancel(undo))
}

/// Takes the next step of a change, if it is due, and returns it. The last step releases the leaving
/// members. `forget` gets their indexes under the same lock, before a new member can reuse one.
pub fn advance_change(
    cluster: &Cluster,
    is_handed_over: impl FnOnce(&Members) -> bool,
    forget: impl FnOnce(MemberSet),
) -> Option<Step> {
    let mut released = Vec::new();
    let step = cluster.update(|members| {
        let leaving = members.leaving();
        let ready = readiness(members, is_handed_over(members));
        let step = members.membership.advance(ready)?;
        match step {
            Step::Joining => {}
            Step::Joint => outdate_unfit_sets(members),
            Step::Stable => {
                released = finish_change(members, leaving);
                forget(leaving);
            }
        }
        Some(step)
    });
    for member in &released {
        log::info!(
            "the former {} is released: the volume needs nothing that it held",
            member.label()
        );
    }
    cluster.io().release(released.iter().filter_map(Member::link), |node| node.unlock());
    step
}

fn readiness(members: &Members, handed_over: bool) -> Readiness {
    let present = members.present() - members.fast();
    Readiness {
        arrived: (members.voting() - members.leaving() - members.fast()).len(),
        waived: members.is_waived(),
        present_can_commit: 2 * (members.voting() & present).len() >= present.len(),
        needs_next_pool: needs_last_pool(members),
        handed_over,
    }
}

/// Whether new data should follow the last pool now: the change cannot end otherwise, or it is safe.
fn needs_last_pool(members: &Members) -> bool {
    // A stripe with a node that is not in use yet would survive one loss fewer.
    let joining = members.joining() - members.fast();
    if members.among(joining).any(|member| member.problem() == Some(&Problem::Joining)) {
        return false;
    }
    let (present, last) = (&members.present_pool, &members.last_pool);
    let has_left = |numbers: &[NodeNumber]| numbers.iter().any(|&at| !last.has_node(at));
    let must_change = |set: &StripeSet| {
        set.is_outdated()
            || !last.spans_domains(set)
            || has_left(set.numbers())
            || has_left(&set.final_numbers())
    };
    // More room is of use at once, as long as the old nodes alone still make every quorum.
    let staying = members.present() - members.leaving() - members.fast();
    let is_safe = staying.len() > joining.len() && members.voting().includes(joining);
    let differs = present.numbers() != last.numbers() || present.policy() != last.policy();
    has_left(present.numbers()) || members.sets().iter().any(must_change) || differs && is_safe
}

/// Marks the sets that the new policy wants recoded. Those of fast nodes never move, so they are recoded instead.
fn outdate_unfit_sets(members: &mut Members) {
    let all = members.membership.recodes();
    let pool = members.pool();
    let loses_fast_node =
        |set: &StripeSet| set.is_fast() && !set.numbers().iter().all(|&at| pool.has_node(at));
    let unfit =
        members.sets().iter().filter(|set| all || !pool.spans_domains(set) || loses_fast_node(set));
    let unfit: Vec<SetId> = unfit.map(StripeSet::id).collect();
    members.edit_sets(|sets| unfit.iter().for_each(|&id| sets.outdate(id)));
}

/// Makes the last pool the present one, and returns the `leaving` members, which it takes out.
fn finish_change(members: &mut Members, leaving: MemberSet) -> Vec<Member> {
    members.present_pool = members.last_pool.clone();
    let released: Vec<Member> =
        leaving.iter().filter_map(|index| members.slots[index].take()).collect();
    let numbers = released.iter().map(Member::number);
    let gone: Vec<_> = numbers.filter(|&number| !members.pool().has_node(number)).collect();
    members.edit_sets(|sets| sets.forget(&gone));
    released
}
