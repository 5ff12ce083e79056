//! Writes to files, and what the kernel's cache needs when one fails.

use std::ops::Range;
use std::sync::mpsc::Sender;

use fuser::{Errno, ReplyWrite, WriteFlags};

use crate::fs::{Error, ShortWrite, WriteOptions};
use crate::fuse::call::Call;
use crate::fuse::caller::write_options;
use crate::fuse::convert::inode_errno;
use crate::fuse::handler::{Handler, METADATA_COST};
use crate::fuse::refused::{Remainder, Stage};
use crate::tree::Ino;

struct Write {
    call: Call,
    ino: Ino,
    bytes: Range<u64>,
    options: WriteOptions,
    reply: ReplyWrite,
    remainder: Option<Remainder>,
    _begun: Option<Sender<()>>,
}

/// Why a write has ended after its first `written` bytes.
struct Failure {
    written: u64,
    errno: Errno,
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Failure {
        Failure { written: 0, errno }
    }
}

impl Handler<'_> {
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8], flags: WriteFlags, reply: ReplyWrite) {
        let mapped = flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        let drop_privileges = flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let options = WriteOptions { mapped, ..write_options(self, ino, drop_privileges) };
        let bytes = offset..offset.saturating_add(data.len() as u64);
        let _begun = mapped.then(|| self.mapped.begin_write());
        let remainder = || self.refused.remainder(ino, bytes.clone(), self.mapped.page());
        let remainder = mapped.then(remainder).flatten();
        let call = Call::new(self, self.request, (!mapped).then(|| (ino, bytes.clone())));
        let write = Write { call, ino, bytes, options, reply, remainder, _begun };
        // A page that is being dropped cannot wait.
        let is_dropped = write.remainder.as_ref().is_some_and(|it| it.other == Stage::Refused);
        if is_dropped && let Some(salvaged) = write.salvage(data) {
            return write.answer(salvaged);
        }
        if !self.fs().admission().would_wait(data.len() as u64 + METADATA_COST) {
            return write.finish(data);
        }
        if !mapped {
            self.refused.note_waiting(ino, write.bytes.clone());
        }
        if let Some(_permit) = self.threads.permit_to_wait() {
            write.finish(data);
        } else {
            let data = data.to_vec();
            self.spawn(move || write.finish(&data));
        }
    }
}

impl Write {
    /// The bytes that are the mapping's own.
    fn own_parts(&self) -> [Range<u64>; 2] {
        self.remainder.as_ref().map_or([self.bytes.clone(), 0..0], |it| it.parts.clone())
    }

    /// Stores the mapping's own bytes with `store`. It fails if that leaves out anything that a program may have changed.
    fn store_own_parts(
        &self,
        data: &[u8],
        store: impl Fn(u64, &[u8]) -> Result<(), Error>,
    ) -> Result<(), Failure> {
        for part in self.own_parts().into_iter().filter(|part| !part.is_empty()) {
            let at = |offset: u64| (offset - self.bytes.start) as usize;
            store(part.start, &data[at(part.start)..at(part.end)]).map_err(inode_errno)?;
        }
        let is_whole = self.remainder.as_ref().is_none_or(|it| !it.has_lost_a_page);
        if is_whole { Ok(()) } else { Err(Errno::EIO.into()) }
    }

    /// Stores mapped bytes without admission if they are few, since the kernel will not send them again.
    fn salvage(&self, data: &[u8]) -> Option<Result<(), Failure>> {
        let fs = self.call.fs();
        let len = self.own_parts().iter().map(|part| part.end - part.start).sum();
        let salvage =
            |offset, part: &[u8]| fs.writer().salvage(self.ino, offset, part, self.options);
        self.call.refused.may_salvage(len).then(|| self.store_own_parts(data, salvage))
    }

    fn store(&self, data: &[u8]) -> Result<(), Failure> {
        let fs = self.call.fs();
        let write = |offset, part: &[u8]| fs.writer().write(self.ino, offset, part, self.options);
        if self.remainder.as_ref().is_some_and(|it| it.other == Stage::Refused) {
            return self.store_own_parts(data, |at, part| write(at, part).map_err(|it| it.error));
        }
        let Err(ShortWrite { written, error }) = write(self.bytes.start, data) else {
            self.call.refused.note_admitted();
            return Ok(());
        };
        if self.options.mapped
            && error == Error::NO_QUORUM
            && let Some(salvaged) = self.salvage(data)
        {
            return salvaged;
        }
        Err(Failure { written: written as u64, errno: inode_errno(error) })
    }

    fn finish(self, data: &[u8]) {
        let stored = self.call.run(|_| self.store(data));
        self.answer(stored);
    }

    fn answer(self, stored: Result<(), Failure>) {
        let Write { call, ino, bytes, options, reply, _begun, .. } = self;
        let Err(Failure { written, errno }) = stored else {
            if !options.mapped {
                call.refused.end(ino);
            }
            return reply.written((bytes.end - bytes.start) as u32);
        };
        let refused = bytes.start + written..bytes.end;
        // This thread may be the only one that listens, and dropping pages can cause requests.
        call.fs().store().runtime().spawn(Box::new(move || {
            if options.mapped {
                call.mapped.note_lost(ino, refused.end - refused.start, errno);
                call.drop_stale_pages(ino, refused);
            } else if !call.guard.was_cancelled() {
                call.drop_refused_pages(ino, refused);
            }
            // The kernel takes a short write of mapped pages for a whole one.
            if written > 0 && !options.mapped {
                reply.written(written as u32);
            } else {
                reply.error(errno);
            }
            drop(_begun);
        }));
    }
}
