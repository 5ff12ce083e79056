//! Tests that drive the real binary as its users do. They need root and /dev/fuse, and fail
//! without them. `scripts/test` installs the programs that they call.

mod applications;
mod changes;
mod compression;
mod conformance;
mod copies;
mod crashes;
mod damage;
mod datasets;
mod disks;
mod dying;
mod encryption;
mod fast;
mod fixtures;
mod import;
mod jobs;
mod kernel;
mod large;
mod main_job;
mod manual;
mod mistakes;
mod nodes;
mod operators;
mod ops;
mod pools;
mod recovery;
mod remote;
mod replication;
mod reshape;
mod schedules;
mod sharing;
mod snapshots;
mod soak;
mod space;
mod streams;
mod support;
