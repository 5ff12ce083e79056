//! What it does to the volume's health that nodes share disks.

use super::cluster::{Member, MemberSet, Members};
use super::health::Health;
use super::open::Core;
use super::placement::StripeSet;
use crate::format::NodeNumber;

/// How many of `disks` may fail, whichever they are, while `whole` members lack nothing.
fn can_lose<'a>(
    members: &Members,
    sets: impl Iterator<Item = &'a StripeSet>,
    whole: MemberSet,
    disks: &[MemberSet],
) -> usize {
    // Of a node and its replacement, the one that stays counts once it is whole.
    let keeper = |&number: &NodeNumber| {
        let good = members.numbered(number) & whole;
        (good - members.leaving()).iter().chain(good.iter()).next()
    };
    let margin = |set: &StripeSet| {
        let keepers: Vec<usize> = set.numbers().iter().filter_map(keeper).collect();
        (keepers, members.can_lose(set, whole))
    };
    let margins: Vec<_> = sets.map(margin).collect();
    let slots = members.all().iter().last().map_or(0, |last| last + 1);
    let disk_of = |index| disks.iter().position(|disk| disk.contains(index));
    let disk_of: Vec<_> = (0..slots).map(disk_of).collect();
    crate::pool::can_lose_domains(&margins, &disk_of)
}

/// Makes `health` count failures by disk. A volume that is all on one disk is a trial, and what it
/// can show is the loss of nodes, so it keeps that count.
pub fn count_by_disk(mut health: Health, core: &Core, silent: MemberSet) -> Health {
    let members = core.cluster.members();
    let disks = members.by_disk();
    if disks.len() == members.all().len() {
        return health;
    }
    // The nodes of one filesystem know of each other already, and those of its neighbours do not.
    for disk in disks.iter().map(|&disk| (disk & members.readable()) - members.leaving()) {
        let numbers: Vec<NodeNumber> = members.among(disk).map(Member::number).collect();
        for node in health.nodes.iter_mut().filter(|it| !it.leaving && numbers.contains(&it.number))
        {
            let own = node.number;
            node.shares_disk_with.extend(numbers.iter().filter(|&&number| number != own));
            node.shares_disk_with.sort_unstable();
            node.shares_disk_with.dedup();
        }
    }
    if disks.len() > 1 {
        let summary = core.catalog.summary(&members);
        let whole = summary.whole(&members) - silent;
        let most = can_lose(&members, summary.sets_in_use(&members), whole, &disks);
        health.can_lose = health.can_lose.min(most);
        health.can_lose_domains = health.can_lose_domains.map(|count| count.min(most));
    }
    health
}
