//! The arguments that name a dataset.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::volume::VolumeArgs;
use crate::control::api::Request;
use crate::control::client::Client;
use crate::control::volume::Volume;
use crate::fs::is_top;
use crate::fuse::mounts;
use crate::tree::Ino;

#[derive(clap::Args)]
pub struct DatasetArgs {
    #[command(flatten)]
    volume: VolumeArgs,
    /// A dataset, by its path from the volume's root. Its directory in place of VOLUME means the same
    #[arg(long, value_name = "PATH")]
    dataset: Option<OsString>,
}

/// A volume, and the dataset in it if one was named.
pub struct Target {
    pub client: Client,
    pub dataset: Option<PathBuf>,
    /// Whether the whole volume was named by a bind mount of one of its directories.
    pub is_vague: bool,
}

impl DatasetArgs {
    pub fn target(&self) -> Result<Target> {
        Target::find(&self.volume, self.dataset.as_deref().map(Path::new))
    }
}

/// Whether `path`, which is in a volume, is known to be other than a dataset's top.
fn is_plain(path: &Path) -> bool {
    path.metadata().is_ok_and(|it| !is_top(Ino(it.ino())))
}

impl Target {
    /// Without a `dataset`, the volume may be given by the directory of one.
    pub fn find(args: &VolumeArgs, dataset: Option<&Path>) -> Result<Target> {
        let (given, named) = (&args.volume, dataset.map(Into::into));
        let Some((mount, inside)) = mounts::holding(given)? else {
            return Ok(Target { client: args.client()?, dataset: named, is_vague: false });
        };
        ensure!(
            !mount.is_of_a_snapshot(),
            "{given:?} is in a mounted snapshot. Give the volume's directory, {:?}",
            mount.source
        );
        let is_mount = mounts::at(given)?.is_some();
        // A volume may lie within another, and any bind mount has always stood for its whole volume.
        let means_volume =
            is_mount && mount.is_whole() || is_plain(given) && (is_mount || Volume::exists(given));
        if means_volume || dataset.is_some() {
            let is_vague = is_mount && !mount.is_whole() && dataset.is_none();
            return Ok(Target { client: args.client()?, dataset: named, is_vague });
        }
        ensure!(
            !is_plain(given),
            "{given:?} is not a dataset. Give the directory of one, or that of the volume, {:?}",
            mount.source
        );
        Ok(Target {
            client: args.client_of(&mount.source)?,
            dataset: Some(inside),
            is_vague: false,
        })
    }

    /// Empty for the root.
    pub fn path(&self) -> &[u8] {
        self.dataset.as_ref().map_or(&[], |path| path.as_os_str().as_bytes())
    }

    /// `request` for this dataset. If none was named, the daemons of earlier releases know it too.
    pub fn request(&self, request: Request) -> Request {
        match self.dataset.clone() {
            Some(path) => Request::InDataset(path.into_os_string().into_vec(), request.into()),
            None => request,
        }
    }
}
