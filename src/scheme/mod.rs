//! Who helps whom: families, groups, helpers, min-cuts and trade-offs. Pure: it handles no data.
//!
//! The schemes are those of Ahmad and Wang, "When and By How Much Can Helper Node Selection Improve
//! Regenerating Codes?". Positions count from 0, and a set of nodes is a `u64` with one bit each.
//!
//! ```
//! use gfrfs::scheme::{Layout, Point, Scheme};
//!
//! let layout = Layout::new(6, 4, 4, Scheme::FamilyPlus, None, Point::Mbr)?;
//! assert_eq!(layout.packets(), 11);
//! assert_eq!(layout.helpers(2), [0, 1, 4, 5]);
//! assert_eq!(layout.survives(), 2);
//! # Ok::<(), gfrfs::scheme::LayoutError>(())
//! ```

mod grid;
mod group;
mod layout;
pub(crate) mod ranking;
pub(crate) mod sets;
mod survival;
pub(crate) mod tradeoff;

pub(crate) use grid::Grid;
pub(crate) use group::Group;
pub use layout::{Layout, LayoutError, MAX_NODES, Point, Scheme};
