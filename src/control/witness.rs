//! The latest point of an encrypted volume's history that this machine has seen, in a file beside `volume.json`.

use std::io;
use std::path::PathBuf;

use super::store_file::store_file;
use crate::node::Owner;
use crate::store::{Point, Witness};

const FILE: &str = "latest.json";

pub struct WitnessFile {
    pub dir: PathBuf,
    pub owner: Option<Owner>,
}

impl Witness for WitnessFile {
    fn latest(&self) -> Result<Option<Point>, String> {
        let file = self.dir.join(FILE);
        match std::fs::read(&file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(format!("cannot read {file:?}: {error}")),
            Ok(bytes) => serde_json::from_slice(&bytes)
                .map(Some)
                .map_err(|error| format!("cannot use {file:?}: {error}")),
        }
    }

    fn record(&self, point: Point) -> io::Result<()> {
        store_file(&self.dir, FILE, &serde_json::to_string(&point)?, self.owner)
    }
}

/// For an operator who takes the nodes as they are.
pub struct NoWitness;

impl Witness for NoWitness {
    fn latest(&self) -> Result<Option<Point>, String> {
        Ok(None)
    }

    fn record(&self, _: Point) -> io::Result<()> {
        Ok(())
    }
}
