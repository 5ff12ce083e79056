//! The checks of who makes a request that the kernel leaves to the filesystem.

use fuser::Request;

use super::handler::Handler;
use super::process::Process;
use crate::fs::{Attr, WriteOptions};
use crate::tree::{Flags, Ino};

/// Whether set-id bits outlast the caller's changes to a file, as they do root's.
fn may_keep_set_id(request: &Request) -> bool {
    request.uid().is_some_and(|uid| Process(request.pid()).may_keep_set_id(uid).unwrap_or(uid == 0))
}

/// Whether the caller is in the group, or has the privilege to act as if it were. FUSE sends only its primary one.
fn is_member(request: &Request, gid: u32) -> bool {
    request.gid() == Some(gid) || may_keep_set_id(request) || Process(request.pid()).has_group(gid)
}

fn with_set_id(handler: &Handler, ino: Ino) -> Option<Attr> {
    let attr = handler.fs().attributes().attr(ino).ok();
    attr.filter(|attr| attr.inode.mode & (libc::S_ISUID | libc::S_ISGID) != 0)
}

/// Whether the caller's `fallocate` or copy clears set-id bits. The kernel says so only of a write.
pub fn clears_set_id(handler: &Handler, ino: Ino) -> bool {
    with_set_id(handler, ino).is_some() && !may_keep_set_id(handler.request)
}

/// Whether a request that changes no attribute clears set-id bits. The kernel makes one for
/// `chown(-1, -1)`, which clears them for whoever may change the mode. It makes the same before a write
/// to a file that has capabilities, and that must leave them to a privileged caller.
pub fn empty_change_clears_set_id(handler: &Handler, ino: Ino) -> bool {
    let request = handler.request;
    with_set_id(handler, ino).is_some_and(|attr| owns(request, &attr))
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
pub fn is_outsider(handler: &Handler, ino: Ino) -> bool {
    handler.fs().attributes().attr(ino).is_ok_and(|Attr { inode, .. }| {
        inode.mode & libc::S_ISGID != 0 && !is_member(handler.request, inode.gid)
    })
}

/// What the caller's change of a file's bytes does to its attributes.
pub fn write_options(handler: &Handler, ino: Ino, drop_privileges: bool) -> WriteOptions {
    let outsider = drop_privileges && is_outsider(handler, ino);
    WriteOptions { times: true, drop_privileges, outsider, mapped: false }
}
