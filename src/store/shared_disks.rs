//! What it does to the volume's health that nodes share disks.

use super::catalog::Summary;
use super::cluster::{Member, MemberSet, Members};
use super::placement::StripeSet;
use crate::format::NodeNumber;

/// How many of `disks` may fail, whichever they are, while `whole` members lack nothing. `None` if
/// failures are counted by node: no disk is shared, or the volume is a trial that is all on one disk.
pub fn can_lose(
    members: &Members,
    summary: &Summary,
    whole: MemberSet,
    disks: &[MemberSet],
) -> Option<usize> {
    if disks.len() == members.all().len() || disks.len() <= 1 {
        return None;
    }
    // Of a node and its replacement, the one that stays counts once it is whole.
    let owner = |&number: &NodeNumber| {
        let good = members.numbered(number) & whole;
        (good - members.leaving()).iter().chain(good.iter()).next()
    };
    let margin = |set: &StripeSet| {
        let owners: Vec<usize> = set.numbers().iter().filter_map(owner).collect();
        (owners, members.can_lose(set, whole))
    };
    let margins: Vec<_> = summary.sets_in_use(members).map(margin).collect();
    let slots = members.all().iter().last().map_or(0, |last| last + 1);
    let disk_of = |index| disks.iter().position(|disk| disk.contains(index));
    let disk_of: Vec<_> = (0..slots).map(disk_of).collect();
    Some(crate::pool::can_lose_domains(&margins, &disk_of))
}

/// The nodes in use on the same disk as node `number`, also those on its other filesystems.
pub fn neighbours(members: &Members, disks: &[MemberSet], number: NodeNumber) -> Vec<NodeNumber> {
    let staying = members.readable() - members.leaving();
    let own = members.numbered(number) & staying;
    let on_disk = MemberSet::union(disks.iter().copied().filter(|disk| disk.overlaps(own)));
    members.among((on_disk & staying) - own).map(Member::number).collect()
}
