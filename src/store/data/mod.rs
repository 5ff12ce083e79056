//! Reading and writing the data of segments and packs.
//!
//! [`Data`] owns the cache and the numbering of new objects. A read gets the right bytes or an error:
//! `fetch` takes each block from a copy that has it, and `decode` makes up those that none has.
//! `plain` turns those stored bytes into the data, and `audit` finds out whose copies are wrong.

mod audit;
mod cache;
mod data;
mod decode;
mod direct;
mod fetch;
mod indexes;
mod piece;
mod plain;
mod protection;
mod read;
mod recent;
mod stripe;
mod suspects;
mod window;

pub use audit::Auditor;
pub use data::Data;
pub use direct::Direct;
pub use fetch::{Fetcher, Meter};
pub use piece::Piece;
pub use read::ReadAhead;
pub use stripe::{SegmentBuilder, Stripe};
