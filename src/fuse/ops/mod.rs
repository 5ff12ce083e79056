//! What each kernel request does: it calls `fs`, and replies.

mod attributes;
mod directories;
mod files;
mod names;
mod write;
