//! What to do about an error. The layers below give the facts; commands and flags are named here.

use crate::fs::{self, DatasetFault, Held, ReplicaFault};
use crate::jobs::{Refused, Unfinished};
use crate::pool::Infeasible;
use crate::store::{self, Refusal};

fn hint_for_refusal(refusal: &Refusal) -> Option<&'static str> {
    Some(match refusal {
        _ if refusal.is_for_credentials() => "Correct the credentials, and try again",
        Refusal::AlreadyANode { .. } => {
            "`gfrfs attach` opens its volume. A new node needs an empty place; nothing was changed"
        }
        Refusal::FormerNode { .. } => "To use its disk again, empty it first; nothing was changed",
        Refusal::NotEmpty { .. } => "A new node needs an empty place; nothing was changed",
        Refusal::NoNode { .. } => "Bring its nodes back, or give their places to `gfrfs attach`",
        Refusal::Busy { .. } => "Unmount it there first, or mount with -o ro beside it",
        Refusal::Contested { .. } => {
            "Unmount it there first, or mount with -o ro beside it. If it died, mount with -o takeover"
        }
        Refusal::NoMajority { absent, .. }
            if absent.iter().any(|it| it.problem.is_lack_of_room()) =>
        {
            "Free a little room on the disks that are full, or read the volume with -o ro"
        }
        Refusal::NoMajority { suffice: false, .. }
        | Refusal::RottenJournal { suffice: false, .. } => {
            "The nodes at hand are not enough to go on from. Bring others back or put them right, or read what survives \
             with -o ro or `gfrfs export`"
        }
        Refusal::NoMajority { .. } => {
            "Bring the others back, read with -o ro, or, if they are gone for good, go on without them with \
             -o degraded (--degraded on other commands)"
        }
        Refusal::RottenJournal { .. } => {
            "Bring back any other node, read what is left with -o ro, or give up those commits with -o degraded"
        }
        Refusal::Undecodable { .. } => {
            "Mount with -o ro or use `gfrfs export` to read what survives; `gfrfs replace --accept-loss` gives up \
             the rest"
        }
        Refusal::RolledBack { .. } => {
            "If the first come from a copy, take them out. If the others were rolled back, bring back their later \
             contents, or read what survives with -o ro; `gfrfs replace --accept-loss` gives up the rest"
        }
        Refusal::FastNodesGone { .. } => {
            "Bring one back, and name it to `gfrfs attach` if this machine does not know its place. If they are gone for good, `gfrfs mount --accept-loss` goes on from the recovery point, \
             and gives up all that is later. With -o ro too, it only shows that point"
        }
        Refusal::FastNodesUnfenced { .. } => {
            "Make one of them writable. If no other machine has the volume mounted, -o degraded (--degraded on other \
             commands) goes on without that, and loses nothing"
        }
        Refusal::OneFastNode => {
            "Give two or more, or remove all of them together; nothing was changed"
        }
        Refusal::FastNodesShareDisk { .. } => "Give each a disk of its own; nothing was changed",
        Refusal::NoKey { .. } => {
            "Give it with --key-file, -o key_file= or GFRFS_KEY_FILE; nothing was changed"
        }
        Refusal::NotEncrypted => {
            "If it was made with --encrypt, these are not its nodes. If not, give it no key, also through GFRFS_KEY_FILE"
        }
        Refusal::WrongKey => "Nothing was changed",
        Refusal::Encrypted => "`gfrfs attach` writes volume.json anew",
        Refusal::Behind { .. } | Refusal::NoRollbackAnchor { .. } => {
            "Bring back any node that is away. To take the nodes as they are, give them to `gfrfs attach`"
        }
        Refusal::NoSuchSlot { .. } => "See `gfrfs key list`",
        Refusal::LastSlot { .. } => "Add another first, with `gfrfs key add`",
        Refusal::SitesNotSaved { .. } => {
            "Nothing was changed. Try again once volume.json can be written"
        }
        Refusal::NoSuchNode { .. } => "See `gfrfs status`",
        Refusal::StillJoining { .. } => {
            "`gfrfs repair` waits for that change to end; replace the node then"
        }
        Refusal::ChangeUnderWay => "`gfrfs repair` waits for it, and `gfrfs job cancel` undoes it",
        Refusal::Offline { .. } => "Bring it back, replace it, or remove it too",
        Refusal::NewcomerTooSmall { .. } => {
            "Free some space there, or choose a larger one; nothing was changed"
        }
        Refusal::LayoutDoesNotFit { .. } => {
            "Free some space, add nodes, or choose a layout that stores less; nothing was changed"
        }
        Refusal::DoesNotFit { .. } => {
            "Delete files or snapshots, or add a disk first; nothing was changed"
        }
        Refusal::Infeasible(Infeasible::Domains { .. }) => {
            "The loss of one domain could then lose data. Spread the nodes over more domains; nothing was changed"
        }
        Refusal::Infeasible(Infeasible::Survive { .. }) => {
            "Add a disk first, or promise less with `gfrfs reshape --survive`; nothing was changed"
        }
        _ => return None,
    })
}

fn hint_for_dataset(fault: &DatasetFault) -> Option<&'static str> {
    Some(match fault {
        DatasetFault::InTheWay => {
            "Nothing was changed. Delete those snapshots on the receiving volume. A dataset with snapshots=off needs an \
 empty directory at its path on the sender"
        }
        DatasetFault::Missing => {
            "`gfrfs dataset list` shows them, and `gfrfs dataset create` makes one"
        }
        DatasetFault::ReadOnly => "Set readonly=off on its dataset first",
        DatasetFault::NotEmpty => "--recursive deletes those too",
        DatasetFault::HardLinks(_) => {
            "Replace each with a copy, or remove its other names; nothing was changed"
        }
        _ => return None,
    })
}

fn hint_for_replica(fault: ReplicaFault) -> Option<&'static str> {
    Some(match fault {
        ReplicaFault::Deleted | ReplicaFault::TakenOver | ReplicaFault::HasIt => return None,
        ReplicaFault::NoBase => "Send from a snapshot that it has; `gfrfs replicate` finds one",
        ReplicaFault::NotEmpty => "Nothing was changed. Give another path",
        ReplicaFault::Diverged => {
            "Nothing was changed. Give another path, or give those changes up with `gfrfs snapshot restore` on the \
             receiving volume, after deleting any dataset that was made there since"
        }
        ReplicaFault::Overtaken => {
            "Nothing was changed. If another volume replicates there too, give another path. To give those snapshots' \
             changes up, set readonly=off on the replica, go back with `gfrfs snapshot restore`, and set readonly=on"
        }
        ReplicaFault::UnknownTarget => "`gfrfs status` lists the replicas",
    })
}

pub fn hint_for_flush(held: Held) -> &'static str {
    match held {
        Held::Unprotected => "Bring bulk nodes back or replace them; `gfrfs status` names them",
        Held::Unreadable => {
            "Bring back any fast node that is away. Otherwise `gfrfs scrub` names the files. The last flush may have older \
             copies: with the fast nodes taken away, `gfrfs mount -o ro --accept-loss` shows them. Then delete the \
             files, and flush again"
        }
        Held::NoRoom => "Free some room on their disks, or add one",
    }
}

fn hint(error: &(dyn std::error::Error + 'static)) -> Option<&'static str> {
    match error.downcast_ref() {
        Some(Refused::NoJob) => return Some("See `gfrfs job list`"),
        Some(Refused::Failed(error)) => return hint(error),
        Some(_) => return Some("`gfrfs job pause` holds it"),
        None => {}
    }
    let below = match error.downcast_ref() {
        Some(fs::Error::NoCheckpoint) => return Some("Bring more nodes back"),
        Some(fs::Error::NoCheckpointOnFastNodes) => {
            return Some(
                "Bring more nodes back. If no fast node is left that is sound, `gfrfs mount --accept-loss` goes on from \
                 the last flush, and gives up all that is later. With -o ro too, it only shows that point",
            );
        }
        Some(fs::Error::Unrecorded) => {
            return Some(
                "A mount goes on with it once they can, so keep all its disks, and see `gfrfs status`",
            );
        }
        Some(fs::Error::InDoubt) => {
            return Some(
                "See `gfrfs status`, and once the volume is writable, check whether it did",
            );
        }
        Some(&fs::Error::Replica(fault)) => return hint_for_replica(fault),
        Some(&fs::Error::FlushHeld(held)) => return Some(hint_for_flush(held)),
        Some(fs::Error::NoSnapshot { .. }) => return Some("`gfrfs snapshot list` shows them"),
        Some(fs::Error::SnapshotExists { .. }) => return Some("Delete it, or choose another name"),
        Some(fs::Error::Dataset { fault, .. }) => return hint_for_dataset(fault),
        Some(fs::Error::OverQuota) => return Some("`gfrfs dataset list` shows the quotas"),
        Some(fs::Error::Store(below)) => below,
        _ => error.downcast_ref()?,
    };
    match below {
        store::Error::Refused(refusal) => hint_for_refusal(refusal),
        _ => None,
    }
}

/// An error with its causes, and what to do about it if that is known.
pub fn explain(error: &anyhow::Error) -> String {
    let facts = format!("{error:#}");
    match error.chain().find_map(hint) {
        Some(hint) if facts.contains('\n') => format!("{facts}\n{hint}"),
        Some(hint) => format!("{facts}. {hint}"),
        None => facts,
    }
}

pub fn explain_unfinished(why: Unfinished) -> String {
    match why {
        Unfinished::Lost => "some data cannot be rebuilt from the nodes at hand. Bring nodes back, delete the files \
                             that `gfrfs scrub` names, or give them up by running `gfrfs replace` or \
                             `gfrfs remove` with --accept-loss"
            .into(),
        Unfinished::Waiting => "the change is waiting for a node or for room, and goes on by itself while the volume \
                                is mounted. See `gfrfs status`"
            .into(),
        Unfinished::Cancelled => "the rebalance was cancelled. `gfrfs job resume` begins it again".into(),
        Unfinished::Undone => "the change was cancelled".into(),
        Unfinished::Stuck { segments } => format!(
            "{segments} segments cannot be recoded, because some of their data is unreadable. `gfrfs scrub` names \
             the files; bring nodes back or delete those files, then run `gfrfs repair`"
        ),
    }
}
