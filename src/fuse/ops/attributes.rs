//! Reading and changing an inode's attributes, flags and extended attributes.

use fuser::{
    Errno, ReplyAttr, ReplyData, ReplyEmpty, ReplyIoctl, ReplyStatx, ReplyXattr, StatxAttr,
};

use crate::fs::{Changes, XattrRule};
use crate::fuse::caller::{empty_change_clears_set_id, is_outsider, may_set_flags};
use crate::fuse::convert::inode_errno;
use crate::fuse::handler::Handler;
use crate::fuse::ioctl::{self, Ioctl};
use crate::fuse::replies::{empty, xattr};
use crate::tree::{ACCESS_ACL, Ino};

impl Handler<'_> {
    pub fn get_attr(&self, ino: Ino, reply: ReplyAttr) {
        self.reply_attr(self.fs().attributes().attr(ino), reply);
    }

    pub fn statx(&self, ino: Ino, reply: ReplyStatx) {
        match self.fs().attributes().attr(ino) {
            Ok(attr) => {
                let btime = attr.inode.born.map(Into::into);
                let found = StatxAttr { btime, ..self.file_attr(&attr).into() };
                reply.statx(&self.attr_ttl(&attr), &found);
            }
            Err(error) => reply.error(inode_errno(error)),
        }
    }

    pub fn set_attr(&self, ino: Ino, mut changes: Changes, reply: ReplyAttr) {
        if changes == Changes::default() {
            changes.drop_privileges = empty_change_clears_set_id(self, ino);
        }
        changes.outsider = changes.drop_privileges && is_outsider(self, ino);
        self.run_change(move |call| {
            let changed = call.fs().attributes().change(ino, &changes);
            if let (Ok(_), Some(size)) = (&changed, changes.size) {
                call.mapped.evict(ino, size..u64::MAX);
            }
            call.reply_attr(changed, reply);
        });
    }

    pub fn ioctl(&self, ino: Ino, command: u32, data: &[u8], len: u32, reply: ReplyIoctl) {
        let attr = self.fs().attributes().attr(ino).map_err(inode_errno);
        match Ioctl::parse(command, data).and_then(|ioctl| Ok((ioctl, attr?))) {
            Ok((Ioctl::Get { extended }, attr)) => {
                reply.ioctl(0, &ioctl::encode(attr.inode.flags, extended, len))
            }
            Ok((Ioctl::Set(flags), attr)) if may_set_flags(self.request, &attr, flags) => self
                .run_change(move |call| match call.fs().attributes().set_flags(ino, flags) {
                    Ok(()) => {
                        call.expire_attributes(ino);
                        reply.ioctl(0, &[]);
                    }
                    Err(error) => reply.error(inode_errno(error)),
                }),
            Ok(_) => reply.error(Errno::EPERM),
            Err(errno) => reply.error(errno),
        }
    }

    pub fn read_link(&self, ino: Ino, reply: ReplyData) {
        match self.fs().attributes().read_link(ino) {
            Ok(target) => reply.data(&target),
            Err(error) => reply.error(inode_errno(error)),
        }
    }

    pub fn set_xattr(&self, ino: Ino, name: &[u8], value: &[u8], flags: i32, reply: ReplyEmpty) {
        let rule = match flags {
            0 => XattrRule::Any,
            libc::XATTR_CREATE => XattrRule::Create,
            libc::XATTR_REPLACE => XattrRule::Replace,
            _ => return reply.error(Errno::EINVAL),
        };
        let (name, value) = (name.to_vec(), value.to_vec());
        let may_setgid = name != ACCESS_ACL || !is_outsider(self, ino);
        self.run_change(move |call| {
            empty(call.fs().attributes().set_xattr(ino, &name, &value, rule, may_setgid), reply)
        });
    }

    pub fn get_xattr(&self, ino: Ino, name: &[u8], size: u32, reply: ReplyXattr) {
        let fs = self.fs();
        let found = fs.attributes().xattr(ino, name);
        if let Some(value) = found.as_ref().ok().filter(|_| size > 0) {
            self.open_by_handle.note_xattr(self.request.pid(), (&fs, ino), name, value);
        }
        xattr(found, size, reply);
    }

    pub fn list_xattrs(&self, ino: Ino, size: u32, reply: ReplyXattr) {
        let is_root = self.request.uid() == Some(0);
        let visible = |name: &Vec<u8>| is_root || !name.starts_with(b"trusted.");
        let join = |names: Vec<Vec<u8>>| {
            names.into_iter().filter(visible).flat_map(|name| name.into_iter().chain([0])).collect()
        };
        xattr(self.fs().attributes().xattr_names(ino).map(join), size, reply);
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8], reply: ReplyEmpty) {
        let name = name.to_vec();
        self.run_change(move |call| empty(call.fs().attributes().remove_xattr(ino, &name), reply));
    }
}
