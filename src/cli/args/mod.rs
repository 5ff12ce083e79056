//! Arguments that several commands take, and how their values are read.

mod dataset;
pub mod domains;
mod keep;
mod layout;
pub mod policy;
mod usage;
mod values;
mod volume;

pub use dataset::{DatasetArgs, Target};
pub use domains::{DomainArg, IndexedDomains, domain_name, domains_by_number};
pub use keep::keep;
pub use layout::{LayoutArgs, SchemeArg};
pub use usage::Usage;
pub use values::{duration, seconds, size};
pub use volume::{OpenArgs, SecretArgs, VolumeArgs, find_all_nodes, find_nodes};
