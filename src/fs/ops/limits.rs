//! The limits that programs can ask for.

pub const MAX_NAME: usize = 255;
pub const MAX_FILE_SIZE: u64 = i64::MAX as u64;
