//! The arguments that name a dataset.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::volume::VolumeArgs;
use crate::control::api::Request;
use crate::control::client::Client;
use crate::control::volume::Volume;
use crate::fuse::mounts;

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
}

impl DatasetArgs {
    pub fn target(&self) -> Result<Target> {
        Target::find(&self.volume, self.dataset.as_deref().map(Path::new))
    }
}

impl Target {
    /// Without a `dataset`, the volume may be given by the directory of one.
    pub fn find(args: &VolumeArgs, dataset: Option<&Path>) -> Result<Target> {
        let may_be_inside = dataset.is_none() && !Volume::is_named_by(&args.volume)?;
        let inside = if may_be_inside { mounts::holding(&args.volume)? } else { None };
        Ok(match inside {
            Some((mount, path)) => {
                Target { client: args.client_of(&mount.source)?, dataset: Some(path) }
            }
            None => Target { client: args.client()?, dataset: dataset.map(Into::into) },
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
