//! The procedures and examples of the docs, run as they are written.

mod backup;
mod capacity;
mod databases;
mod datasets;
mod fast_nodes;
mod links;
mod machine;
mod moving_in;
mod page;
mod pools;
mod readme;
mod recovery;
mod replication;
mod servers;
mod snapshots;
mod upgrading;
