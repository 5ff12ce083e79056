//! What the flags of chattr(1) forbid. The kernel does not know them, so it checks none.

use crate::fs::error::{Error, Result};
use crate::tree::{Flags, Inode};

pub fn refuse(inode: &Inode, flags: Flags) -> Result<()> {
    if inode.flags.has_any(flags) { Err(Error::NotPermitted) } else { Ok(()) }
}

/// For a change of the bytes from `offset` on.
pub fn check_write(inode: &Inode, offset: u64) -> Result<()> {
    refuse(inode, if offset < inode.size { Flags::PROTECTED } else { Flags::IMMUTABLE })
}
