//! Compression and encryption: an object's data as frames, of which each stands alone. Pure.
//!
//! ```text
//!  [index] frame 0, frame 1, ... [index]        frame = data, compressed or not, encrypted or not [tag]
//! ```
//!
//! The index has the stored length of each frame. It is there twice, since no frame can be found
//! without it, and it is left out if no frame is compressed.

mod decode;
mod encode;
mod sample;
mod shape;
#[cfg(test)]
mod tests;

pub use decode::{Frames, Invalid};
pub use encode::{Levels, encode};
pub use shape::{FRAME, Shape, Source, most_overhead, object_key};
