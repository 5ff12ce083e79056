//! What depends on who makes a request, and the kernel leaves to the filesystem.

use fuser::Request;

use super::kernel::Kernel;
use super::process::Process;
use crate::fs::{Attr, WriteOptions};
use crate::tree::{Flags, Ino};

/// Whether set-id bits outlast the caller's changes to a file, as they do root's.
fn may_keep_set_id(request: &Request) -> bool {
    request.uid().is_some_and(|uid| Process(request.pid()).may_keep_set_id(uid).unwrap_or(uid == 0))
}

/// Whether the caller is in the group, or as good as that. FUSE sends only its primary one.
fn is_member(request: &Request, gid: u32) -> bool {
    request.gid() == Some(gid) || may_keep_set_id(request) || Process(request.pid()).has_group(gid)
}

fn with_set_id(kernel: &Kernel, ino: Ino) -> Option<Attr> {
    let attr = kernel.live.fs().attributes().attr(ino).ok();
    attr.filter(|attr| attr.inode.mode & (libc::S_ISUID | libc::S_ISGID) != 0)
}

/// Whether the caller's `fallocate` or copy clears set-id bits. The kernel says so only of a write.
pub fn clears_set_id(kernel: &Kernel, request: &Request, ino: Ino) -> bool {
    with_set_id(kernel, ino).is_some() && !may_keep_set_id(request)
}

/// Whether a request that changes no attribute clears set-id bits. The kernel makes one for
/// `chown(-1, -1)`, which clears them for whoever may change the mode. It makes the same before a write
/// to a file that has capabilities, and that must leave them to a privileged caller.
pub fn empty_change_clears_set_id(kernel: &Kernel, request: &Request, ino: Ino) -> bool {
    with_set_id(kernel, ino).is_some_and(|attr| owns(request, &attr))
        && !(may_keep_set_id(request) && Process(request.pid()).is_in_chown() == Some(false))
}

/// Whether the caller may change the file's mode.
fn owns(request: &Request, attr: &Attr) -> bool {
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
pub fn stamp(kernel: &Kernel, request: &Request, ino: Ino, drop_privileges: bool) -> WriteOptions {
    let outsider = drop_privileges && is_outsider(kernel, request, ino);
    WriteOptions { times: true, drop_privileges, outsider, mapped: false }
}
