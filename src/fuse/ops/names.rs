//! Looking names up, and making, removing and renaming them.

use fuser::{Errno, ReplyCreate, ReplyEmpty, ReplyEntry};

use crate::fs::{Attr, Error, Fs, NewFile, RenameRule, Whiteout};
use crate::fuse::convert::inode_errno;
use crate::fuse::handler::Handler;
use crate::fuse::replies::empty;
use crate::tree::Ino;

impl Handler<'_> {
    pub fn lookup(&self, dir: Ino, name: &[u8], reply: ReplyEntry) {
        if !self.open_by_handle.admit_lookup(self.request.pid(), dir, name) {
            return reply.error(Errno::ESTALE);
        }
        let fs = self.fs();
        match fs.names().resolve(dir, name) {
            Err(Error::NotFound) => match self.check_directory(&fs, dir) {
                // Inode 0 lets the kernel remember that there is no such name.
                Ok(Attr { is_frozen, .. }) => {
                    self.reply_entry(dir, Ok(Attr { is_frozen, ..Attr::default() }), reply)
                }
                Err(error) => reply.error(inode_errno(error)),
            },
            found => self.reply_entry(dir, found, reply),
        }
    }

    /// `target` is that of a symbolic link.
    pub fn make(
        &self,
        dir: Ino,
        name: &[u8],
        file: NewFile<'static>,
        target: &[u8],
        reply: ReplyEntry,
    ) {
        let (name, target) = (name.to_vec(), target.to_vec());
        self.run_change(move |call| {
            let file = NewFile { target: &target, ..file };
            call.reply_entry(
                dir,
                call.change_names(|fs| fs.names().make(dir, &name, &file)),
                reply,
            );
        });
    }

    pub fn create(
        &self,
        dir: Ino,
        name: &[u8],
        file: NewFile<'static>,
        flags: i32,
        reply: ReplyCreate,
    ) {
        let name = name.to_vec();
        self.run_change(move |call| {
            let made = call.change_names(|fs| fs.names().make(dir, &name, &file));
            call.reply_created(made, flags, reply);
        });
    }

    pub fn create_unnamed(&self, dir: Ino, file: NewFile<'static>, flags: i32, reply: ReplyCreate) {
        self.run_change(move |call| {
            call.reply_created(call.fs().names().make_unnamed(dir, &file), flags, reply)
        });
    }

    pub fn remove(&self, dir: Ino, name: &[u8], is_directory: bool, reply: ReplyEmpty) {
        let name = name.to_vec();
        self.run_change(move |call| {
            empty(call.change_names(|fs| fs.names().remove(dir, &name, is_directory)), reply)
        });
    }

    pub fn rename(
        &self,
        (from_dir, from): (Ino, &[u8]),
        (to_dir, to): (Ino, &[u8]),
        flags: u32,
        whiteout: Option<Whiteout>,
        reply: ReplyEmpty,
    ) {
        let rule = match flags & !libc::RENAME_WHITEOUT {
            0 => RenameRule::Replace,
            libc::RENAME_NOREPLACE => RenameRule::NoReplace,
            libc::RENAME_EXCHANGE => RenameRule::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let (from, to) = (from.to_vec(), to.to_vec());
        let rename =
            move |fs: &Fs| fs.names().rename((from_dir, &from), (to_dir, &to), rule, whiteout);
        self.run_change(move |call| empty(call.change_names(rename), reply));
    }

    pub fn link(&self, ino: Ino, dir: Ino, name: &[u8], reply: ReplyEntry) {
        let name = name.to_vec();
        self.run_change(move |call| {
            call.reply_entry(dir, call.change_names(|fs| fs.names().link(ino, dir, &name)), reply)
        });
    }
}
