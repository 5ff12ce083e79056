//! What depends on who makes a request, and the kernel leaves to the filesystem.

use fuser::Request;

use super::kernel::Kernel;
use crate::fs::{Attr, Stamp};
use crate::tree::{Flags, Ino};

/// Whether the caller is root or in the group. FUSE sends only its primary one.
fn is_member(request: &Request, gid: u32) -> bool {
    let listed = |status: String| {
        let mut groups = status
            .lines()
            .filter_map(|line| line.strip_prefix("Groups:"))
            .flat_map(str::split_whitespace);
        groups.any(|group| group.parse() == Ok(gid))
    };
    request.uid() == Some(0)
        || request.gid() == Some(gid)
        || std::fs::read_to_string(format!("/proc/{}/status", request.pid())).is_ok_and(listed)
}

/// Whether the caller may change the file's mode.
pub fn owns(request: &Request, attr: &Attr) -> bool {
    request.uid().is_some_and(|uid| uid == 0 || uid == attr.inode.uid)
}

/// Linux checks this itself only from 5.13 on.
pub fn may_set_flags(request: &Request, attr: &Attr, flags: Flags) -> bool {
    let changed = Flags(attr.inode.flags.0 ^ flags.0);
    request.uid() == Some(0) || owns(request, attr) && !changed.has_any(Flags::PROTECTED)
}

/// Whether the file is set-group-id, for a group that the caller is not in.
pub fn is_outsider(kernel: &Kernel, request: &Request, ino: Ino) -> bool {
    kernel.live.fs().attributes().attr(ino).is_ok_and(|Attr { inode, .. }| {
        inode.mode & libc::S_ISGID != 0 && !is_member(request, inode.gid)
    })
}

/// What the caller's change of a file's bytes does to its attributes.
pub fn stamp(kernel: &Kernel, request: &Request, ino: Ino, drop_privileges: bool) -> Stamp {
    let outsider = drop_privileges && is_outsider(kernel, request, ino);
    Stamp { times: true, drop_privileges, outsider, mapped: false }
}
