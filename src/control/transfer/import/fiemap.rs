//! Asking a filesystem whether it shares a file's data, as `linux/fiemap.h` defines that.

use std::fs::File;

use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

const FIEMAP: Opcode = opcode::read_write::<Header>(b'f', 11);
const SHARED: u32 = 0x2000;

#[derive(Default)]
#[repr(C)]
struct Header {
    start: u64,
    length: u64,
    flags: u32,
    mapped_extents: u32,
    extent_count: u32,
    reserved: u32,
}

#[derive(Default)]
#[repr(C)]
struct Extent {
    /// Its two offsets, its length, and what is reserved.
    place: [u64; 5],
    flags: u32,
    reserved: [u32; 3],
}

/// Of its first extent. A filesystem that cannot tell says no.
pub fn begins_shared(file: &File) -> bool {
    #[repr(C)]
    struct Request(Header, Extent);
    let header = Header { length: u64::MAX, extent_count: 1, ..Header::default() };
    let mut request = Request(header, Extent::default());
    // SAFETY: the kernel fills the header, and at most the one extent behind it.
    let asked = unsafe { ioctl(file, Updater::<FIEMAP, Request>::new(&mut request)) };
    asked.is_ok() && request.1.flags & SHARED != 0
}
