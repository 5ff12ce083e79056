//! The flags of chattr(1) as ioctls carry them. Linux has two forms, and uses both.

use fuser::Errno;

use crate::tree::Flags;

/// The length of a `struct fsxattr`, which starts with the flags. No other field of it is kept.
const FSXATTR: usize = 28;
const GET_FLAGS: u32 = libc::FS_IOC_GETFLAGS as u32;
const SET_FLAGS: u32 = libc::FS_IOC_SETFLAGS as u32;
const GET_XFLAGS: u32 = libc::_IOR::<[u8; FSXATTR]>(b'X' as u32, 31) as u32;
const SET_XFLAGS: u32 = libc::_IOW::<[u8; FSXATTR]>(b'X' as u32, 32) as u32;
const XFLAGS: [(Flags, u32); 3] =
    [(Flags::IMMUTABLE, 0x08), (Flags::APPEND_ONLY, 0x10), (Flags::NO_DUMP, 0x80)];

pub enum Ioctl {
    Get { extended: bool },
    Set(Flags),
}

fn from_extended(xflags: u32, rest: &[u8]) -> Result<Flags, Errno> {
    let known = XFLAGS.iter().filter(|(_, bit)| xflags & bit != 0);
    let (flags, bits) =
        known.fold((0, 0), |(flags, bits), (flag, bit)| (flags | flag.0, bits | bit));
    let asks_no_more = bits == xflags && rest.iter().all(|&byte| byte == 0);
    if asks_no_more { Ok(Flags(flags)) } else { Err(Errno::EOPNOTSUPP) }
}

impl Ioctl {
    pub fn parse(command: u32, data: &[u8]) -> Result<Ioctl, Errno> {
        let word = data.split_first_chunk().map(|(word, rest)| (u32::from_ne_bytes(*word), rest));
        match (command, word) {
            (GET_FLAGS, _) => Ok(Ioctl::Get { extended: false }),
            (GET_XFLAGS, _) => Ok(Ioctl::Get { extended: true }),
            (SET_FLAGS, Some((flags, _))) => Ok(Ioctl::Set(Flags(flags))),
            (SET_XFLAGS, Some((xflags, rest))) => from_extended(xflags, rest).map(Ioctl::Set),
            _ => Err(Errno::ENOTTY),
        }
    }
}

/// The answer to a `Get` that has room for `len` bytes.
pub fn encode(flags: Flags, extended: bool, len: u32) -> Vec<u8> {
    let xflags = XFLAGS.iter().filter(|(flag, _)| flags.has_any(*flag)).map(|(_, bit)| bit).sum();
    let mut bytes = if extended { xflags } else { flags.0 }.to_ne_bytes().to_vec();
    bytes.resize(FSXATTR.min(len as usize), 0);
    bytes
}
