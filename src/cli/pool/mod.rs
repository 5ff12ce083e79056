//! Commands that change which nodes a volume has and how data is spread over them, and `gfrfs node`.

pub mod add;
mod change;
pub mod flush;
pub mod node;
pub mod remove;
pub mod replace;
pub mod reshape;
