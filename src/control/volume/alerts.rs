//! Where a volume's alarms go. The URLs are secrets, so they stay on this machine, in a file of their own.

use std::io;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use serde::{Deserialize, Serialize};

use super::atomic_write::write_private;
use super::paths::other_owner;

const FILE: &str = "alerts.json";

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Alerts {
    pub ntfy: Option<String>,
    pub webhook: Option<String>,
}

impl Alerts {
    pub fn load(dir: &Path) -> Result<Alerts> {
        let path = dir.join(FILE);
        let bytes = match std::fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Alerts::default()),
            read => read.with_context(|| format!("cannot read {path:?}"))?,
        };
        // The parser's own words could quote the secret.
        serde_json::from_slice(bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&bytes)).map_err(|error| {
            let place = format!("line {}, column {}", error.line(), error.column());
            anyhow!("{path:?} is not the JSON that gfrfs writes, at {place}; delete it, and set ntfy or webhook again")
        })
    }

    pub fn save(&self, dir: &Path) -> Result<()> {
        let owner = other_owner(&dir.metadata()?);
        write_private(dir, FILE, &serde_json::to_string(self)?, owner)
            .with_context(|| format!("cannot write {:?}", dir.join(FILE)))
    }

    pub fn is_empty(&self) -> bool {
        *self == Alerts::default()
    }
}
