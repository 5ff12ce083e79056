//! `import`: copying or moving directories in. With a move, the pool's nodes may be on the sources' disks.

mod copy;
mod fiemap;
mod forecast;
mod parallel;
mod queues;
mod run;
mod scan;
mod shift;
mod source;

use std::collections::HashSet;
use std::ffi::{CString, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use self::copy::Job;
use self::queues::Queues;
use self::run::{Imported, Run};
use self::scan::{Filter, Found};
use self::source::Source;
use super::held::Held;
use crate::control::client::Client;
use crate::control::volume::{Secrets, Volume, is_node, named_key_file};
use crate::fs::path_names;
use crate::fuse::mounts;
use crate::jobs::Report;
use crate::node::filesystem_id;

pub struct Import<'a> {
    pub sources: &'a [PathBuf],
    pub into: &'a [u8],
    pub excluded: &'a [OsString],
    pub key_file: Option<PathBuf>,
    pub moves: bool,
    pub is_dry: bool,
}

fn id(path: &Path) -> Option<(u64, u64)> {
    path.metadata().ok().map(|it| (it.dev(), it.ino()))
}

/// Adds the file at `path`, and each symbolic link on the way to it.
fn add_way_to(path: &Path, ids: &mut HashSet<(u64, u64)>) {
    for step in path.ancestors() {
        let Some(found) = step.symlink_metadata().ok().filter(|it| !it.is_dir()) else { continue };
        if ids.insert((found.dev(), found.ino()))
            && let Ok(target) = step.read_link()
        {
            add_way_to(&step.with_file_name(target), ids);
        }
    }
}

impl Import<'_> {
    fn filter(&self, volume: &Volume) -> Result<Filter> {
        let globs = self
            .excluded
            .iter()
            .map(|glob| CString::new(glob.as_bytes()))
            .collect::<Result<_, _>>()?;
        let own =
            volume.node_paths().chain([volume.dir.clone()]).filter_map(|it| id(&it)).collect();
        let mounts =
            mounts::of_volume(&volume.dir)?.into_iter().filter_map(|it| id(&it.mountpoint));
        let (key_file, mut needed) =
            (self.key_file.clone().or_else(named_key_file), HashSet::new());
        if self.moves && volume.is_encrypted() && key_file.is_none() {
            log::warn!(
                "if the volume's key is a file in a source, stop now and give --key-file: it would move into the volume"
            );
        }
        let Secrets { token_file, ca_file, .. } = volume.contents.secrets.clone();
        let secrets = [token_file, ca_file].into_iter().flatten().map(|path| volume.dir.join(path));
        let paths = volume.node_paths().chain(secrets).chain(key_file).filter(|_| self.moves);
        paths.for_each(|path| add_way_to(&path, &mut needed));
        Ok(Filter {
            globs,
            own,
            needed,
            moves: self.moves,
            mounts: HashSet::from_iter(mounts.map(|(device, _)| device)),
        })
    }

    fn open_sources(&self, volume: &Volume, filter: &Filter) -> Result<Vec<Source>> {
        let mut sources: Vec<Source> = Vec::new();
        for given in self.sources {
            let source = Source::open(given)
                .with_context(|| format!("cannot read the directory {given:?}"))?;
            let path = &source.path;
            ensure!(
                !filter.mounts.contains(&path.metadata()?.dev())
                    && !path.starts_with(&volume.dir)
                    && !path.ancestors().any(is_node),
                "{given:?} is in the volume or in a node; give a directory outside them"
            );
            let overlaps = |other: &&Source| {
                other.path.starts_with(path)
                    || path.starts_with(&other.path)
                    || id(&other.path) == id(path)
            };
            let other = sources.iter().find(overlaps).map(|it| &it.path);
            ensure!(other.is_none(), "{given:?} overlaps another source; give each directory once");
            ensure!(
                !self.moves || self.is_dry || source.claim(),
                "another import is moving the files of {given:?}; wait for that to end"
            );
            sources.push(source);
        }
        Ok(sources)
    }

    /// One for each source's disk, with the nodes there that a move gives room to.
    fn queues(&self, volume: &Volume, sources: &[Source]) -> Queues {
        let mut queues =
            Queues(sources.iter().map(|it| (it.disk.clone(), Default::default())).collect());
        for site in volume.contents.nodes.iter().filter(|site| self.moves && site.tier.is_bulk()) {
            let location = site.location.as_ref().map(|it| volume.resolve(it));
            let disk = location
                .as_ref()
                .and_then(|it| it.path())
                .and_then(|path: &Path| filesystem_id(path).ok());
            disk.and_then(|disk| queues.0.get_mut(&disk))
                .into_iter()
                .for_each(|it| it.nodes.push(site.number));
        }
        queues
    }

    pub fn run(&self, client: &Client, report: Report) -> Result<Imported> {
        let (into, filter) = (path_names(self.into)?.join(&b'/'), self.filter(&client.volume)?);
        let sources = self.open_sources(&client.volume, &filter)?;
        let job = Job { sources: &sources, into: &into, moves: self.moves, done: 0.into() };
        let work = |held: &Held| {
            let found = Found::scan(&sources, &filter)?;
            let run = Run::new(held, &job, self.queues(&client.volume, &sources), found)?;
            if self.is_dry { Ok(run.forecast()) } else { run.carry_out(report) }
        };
        if self.is_dry { Held::for_reading(client, work) } else { Held::for_writing(client, work) }
    }
}
