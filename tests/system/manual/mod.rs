//! The procedures and examples of the docs, run as they are written.
