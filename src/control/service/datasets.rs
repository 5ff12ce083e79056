//! Carrying out the requests that are about one dataset: its snapshots, its settings, and itself.

use anyhow::{Context, Result, bail, ensure};
use jiff::tz::TimeZone;

use crate::control::api::{Answer, Freed, Request, Restored, Setting, path_for_json};
use crate::fs::{DatasetSetting, Error, Fs, Stale};
use crate::fuse::Kernel;
use crate::jobs;

pub fn convert<T, U: From<T>>(items: Vec<T>) -> Vec<U> {
    items.into_iter().map(U::from).collect()
}

fn time_zone(name: Option<String>) -> TimeZone {
    let named = name.and_then(|name| TimeZone::get(&name).or_else(|_| TimeZone::posix(&name)).ok());
    named.unwrap_or_else(TimeZone::system)
}

/// What a setting means for a dataset other than the root.
fn of_dataset(setting: &Setting) -> Result<DatasetSetting> {
    match *setting {
        Setting::Dataset(setting) => Ok(setting),
        Setting::Compress(level) => Ok(DatasetSetting::Compress(level)),
        _ => bail!(
            "a dataset has only quota, compress, readonly and snapshots; set the rest on the volume"
        ),
    }
}

pub struct DatasetRunner<'a> {
    pub fs: &'a Fs,
    pub kernel: Option<&'a Kernel>,
    /// `None` is the root, for a command that has named no dataset.
    pub path: Option<&'a [u8]>,
}

impl DatasetRunner<'_> {
    pub(super) fn path(&self) -> &[u8] {
        self.path.unwrap_or_default()
    }

    pub(super) fn sync(&self) -> Result<Answer> {
        Ok(self.fs.sync().map_err(Error::in_doubt).map(|()| Answer::Done)?)
    }

    /// The kernel is told first, since the change holds in memory whether or not it is committed.
    pub(super) fn publish(&self, stale: &Stale) -> Result<Answer> {
        let told = self.kernel.map_or(Ok(()), |kernel| kernel.forget(stale));
        let done = self.sync()?;
        told.context(
            "it is done, but programs may see the old files until the volume is mounted again",
        )?;
        Ok(done)
    }

    fn get(&self) -> Result<Vec<Setting>> {
        let dataset = self.fs.datasets().get(self.path())?;
        let (own, is_root) = (dataset.settings, dataset.path.is_empty());
        let mut settings = vec![
            DatasetSetting::Quota(own.quota),
            DatasetSetting::ReadOnly(Some(dataset.is_read_only)),
        ];
        if !is_root {
            settings.push(
                own.compress.map_or(DatasetSetting::InheritCompress, DatasetSetting::Compress),
            );
            settings.push(DatasetSetting::Snapshots(!own.is_excluded));
        }
        // The commands of earlier releases can read the answer while the root has neither.
        let usual = [DatasetSetting::Quota(None), DatasetSetting::ReadOnly(Some(false))];
        settings.retain(|setting| self.path.is_some() || !usual.contains(setting));
        let of_volume = Setting::all(&self.fs.store().options()).into_iter().filter(|_| is_root);
        Ok(of_volume.chain(settings.into_iter().map(Setting::Dataset)).collect())
    }

    fn set(&self, settings: &[Setting]) -> Result<Answer> {
        let datasets = self.fs.datasets();
        if !datasets.get(self.path())?.path.is_empty() {
            datasets
                .set(self.path(), &settings.iter().map(of_dataset).collect::<Result<Vec<_>>>()?)?;
            return self.sync();
        }
        let (mut options, mut own) = (self.fs.store().options(), Vec::new());
        settings.iter().for_each(|setting| setting.apply(&mut options, &mut own));
        let is_for_root = |it: &DatasetSetting| {
            matches!(it, DatasetSetting::Quota(_) | DatasetSetting::ReadOnly(_))
        };
        ensure!(
            own.iter().all(is_for_root),
            "no dataset is above the root; name another with --dataset"
        );
        if own.len() < settings.len() {
            jobs::set_options(self.fs, options)?;
        }
        if !own.is_empty() {
            datasets.set(self.path(), &own)?;
        }
        self.sync()
    }

    fn restore(&self, name: &str) -> Result<Restored> {
        let restored = self.fs.snapshots_of(self.path()).restore(name, self.kernel.is_some())?;
        self.publish(&restored.stale).with_context(|| match &restored.kept {
            Some(kept) => {
                format!("while restoring, with the state before in the snapshot {kept:?}")
            }
            None => "while restoring".into(),
        })?;
        let set_aside = restored.set_aside.into_iter().map(path_for_json).collect();
        Ok(Restored { kept: restored.kept, set_aside })
    }

    pub fn run(&self, request: Request) -> Result<Answer> {
        let (path, datasets) = (self.path(), self.fs.datasets());
        let snapshots = self.fs.snapshots_of(path);
        Ok(match request {
            Request::Get => Answer::Settings(self.get()?),
            Request::Set(settings) => self.set(&settings)?,
            Request::ListDatasets => Answer::Datasets(convert(datasets.list()?)),
            Request::DescribeDataset => Answer::Dataset(datasets.get(path)?.into()),
            Request::CreateDataset { from, settings } => {
                let settings = settings.iter().map(of_dataset).collect::<Result<Vec<_>>>()?;
                self.publish(&match &from {
                    Some((origin, name)) => datasets.clone(path, (origin, name), &settings)?,
                    None => datasets.create(path, &settings)?,
                })?;
                Answer::Dataset(datasets.get(path)?.into())
            }
            Request::DeleteDataset { recursive } => {
                self.publish(&datasets.delete(path, recursive)?)?
            }
            Request::ListSnapshots => Answer::Snapshots(convert(snapshots.list()?)),
            Request::DiffSnapshots { old, new } => {
                Answer::Differences(convert(snapshots.diff(&old, new.as_deref())?))
            }
            Request::RotateSnapshots { keep, now, zone, dry_run: true } => {
                Answer::Rotated(snapshots.forecast(&keep, now, &time_zone(zone))?.into())
            }
            Request::RotateSnapshots { keep, now, zone, dry_run: false } => {
                let rotation = snapshots.rotate(&keep, now, &time_zone(zone))?;
                self.sync()?;
                Answer::Rotated(rotation.into())
            }
            Request::CreateSnapshot(name) => snapshots.create(&name).map(|()| self.sync())??,
            Request::DeleteSnapshot(name) => snapshots.delete(&[name]).map(|()| self.sync())??,
            Request::DeleteSnapshots(names) => snapshots.delete(&names).map(|()| self.sync())??,
            Request::ForecastDelete(names) => {
                Answer::Freed(Freed { freed_bytes: snapshots.held_by(&names)? })
            }
            Request::Restore(name) => Answer::Restored(self.restore(&name)?),
            Request::RestoreSnapshot(name) => self.restore(&name).map(|_| Answer::Done)?,
            other => bail!("{other:?} is not about a dataset"),
        })
    }
}
