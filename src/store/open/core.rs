//! The three parts that an open builds, and that the rest of the store is built on.

use std::sync::Arc;

use crate::format::{Log, Records};
use crate::node::ObjectId;
use crate::store::catalog::Catalog;
use crate::store::cluster::Cluster;
use crate::store::journal::Journal;
use crate::store::setup::Setup;

#[derive(Clone)]
pub struct Core {
    pub cluster: Arc<Cluster>,
    pub catalog: Arc<Catalog>,
    pub journal: Arc<Journal>,
}

impl Core {
    /// The cluster must have located its members.
    pub(super) fn new(
        cluster: Cluster,
        setup: &Setup,
        log: Option<&Log>,
        passed_over: Vec<ObjectId>,
    ) -> Core {
        let cluster = Arc::new(cluster);
        let none = Records::default();
        let records = log.map_or(&none, |log| &log.records);
        let catalog = Arc::new(Catalog::new(cluster.clone(), setup.local_damage.clone(), records));
        let journal = Arc::new(Journal::new(cluster.clone(), catalog.clone(), log, passed_over));
        Core { cluster, catalog, journal }
    }
}
