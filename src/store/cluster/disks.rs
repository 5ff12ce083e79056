//! Which members lie on one disk, and so fail together.

use super::member::Member;
use super::member_set::MemberSet;
use super::members::Members;
use crate::node::Disk;

/// The ids of `disk` and of its devices. Two nodes that have any of these in common share a disk.
pub fn disk_names(disk: &Disk) -> Vec<String> {
    [&disk.id].into_iter().chain(&disk.devices).cloned().collect()
}

impl Member {
    /// The names of the disk that it is on, or was last on.
    pub fn disk_names(&self) -> Vec<String> {
        let home = self.record().home.as_ref().map(|(id, _)| id);
        match self.disk() {
            Some((disk, _)) if self.is_readable() || Some(&disk.id) == home => disk_names(disk),
            _ => Vec::from_iter(home.cloned()),
        }
    }
}

impl Members {
    /// What the members in use have last said of the filesystem that `disk` describes.
    pub fn sharing<'a>(&'a self, disk: &'a Disk) -> impl Iterator<Item = &'a Disk> {
        let disks = self.among(self.in_use()).filter_map(Member::disk).map(|(disk, _)| disk);
        disks.filter(|other| other.id == disk.id)
    }

    /// The room that the members in use hold back on that filesystem.
    pub fn reserved_on(&self, disk: &Disk) -> u64 {
        self.sharing(disk).fold(0, |sum, sharer| sum.saturating_add(sharer.reserved))
    }

    /// The members on a disk with any of these `names`.
    pub fn on_disk(&self, names: &[String]) -> MemberSet {
        self.select(|member| member.disk_names().iter().any(|name| names.contains(name)))
    }

    /// The members by disk. A filesystem that spans several disks joins them into one.
    pub fn by_disk(&self) -> Vec<MemberSet> {
        let mut disks: Vec<(MemberSet, Vec<String>)> = Vec::new();
        for (index, member) in self.iter() {
            let is_bucket = member.link().is_some_and(|link| link.location().is_bucket());
            let names = if is_bucket { Vec::new() } else { member.disk_names() };
            let mut disk = (MemberSet::from_iter([index]), names.clone());
            for (others, more) in
                disks.extract_if(.., |(_, own)| own.iter().any(|it| names.contains(it)))
            {
                disk.0 = disk.0 | others;
                disk.1.extend(more.into_iter().filter(|name| !names.contains(name)));
            }
            disks.push(disk);
        }
        disks.into_iter().map(|(members, _)| members).collect()
    }
}
