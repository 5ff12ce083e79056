//! Commands that show, check and restore a volume's health.

pub mod clear;
pub mod iostat;
pub mod notify;
pub mod repair;
pub mod scrub;
pub mod status;
