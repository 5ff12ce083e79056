//! Commands that make, mount and configure a volume.

mod alerts;
pub mod attach;
pub mod init;
pub mod key;
pub mod mount;
pub mod mount_helper;
mod mount_options;
pub mod settings;
pub mod umount;
