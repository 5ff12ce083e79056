//! The procedures and examples of the docs, run as they are written.

mod machine;
mod page;
mod readme;
mod recovery;
