//! The process that serves a mount: starting it, remounting, and unmounting.

mod lifecycle;
mod system;
mod unmount;

pub use lifecycle::{Daemon, check_mountpoint};
pub use system::{notify, raise_open_file_limit};
pub use unmount::{StillMounted, flush_mount, remount, unmount};
