//! Reading and writing the data of segments and packs.
//!
//! [`ObjectWriter`] numbers new objects, codes them and sends them to the nodes. [`ObjectReader`] gets
//! the right bytes or an error: `fetch` takes each block from a copy that has it, `decode` computes
//! those that none has, `chunks` caches them, and `plain` decrypts and decompresses them. `audit`
//! finds out whose copies are wrong.

mod activity;
mod audit;
mod cache;
mod chunks;
mod decode;
mod direct;
mod fetch;
mod indexes;
mod piece;
mod plain;
mod protection;
mod reader;
mod recent;
mod stripe;
mod suspects;
mod window;
mod writer;

pub use activity::Activity;
pub use audit::Auditor;
pub use chunks::ReadAhead;
pub use direct::Direct;
pub use fetch::{Fetcher, Meter};
pub use piece::Piece;
pub use protection::Protection;
pub use reader::ObjectReader;
pub use recent::Recent;
pub use stripe::{SegmentBuilder, Stripe};
pub use writer::ObjectWriter;
