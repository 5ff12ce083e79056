//! Datasets, clones, quotas and restores against a model of paths, through power cuts and cleaning.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;
use serde_bytes::ByteBuf;

use super::bench::{Bench, SIX, settings};
use super::model::list;
use super::run::ROOMY;
use super::steps::run_checkpointer;
use crate::fs::{
    Changes, DatasetFault, DatasetSetting, Effort, Error, Facts, Fs, NewFile, RenameRule, Result,
    WriteOptions, is_top, snapshots_of,
};
use crate::store::Runtime;
use crate::tree::{DatasetSettings, Ino, TreeId};

const MOST_FILES: usize = 150;

/// Runs of one byte, each with its length.
pub type Runs = Vec<(u8, usize)>;

/// All that a user can see. Every path starts with a slash, and that of a directory ends with one.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Model {
    /// Those in snapshots too.
    files: BTreeMap<String, Runs>,
    datasets: BTreeMap<String, DatasetSettings>,
}

pub fn is_live(path: &str) -> bool {
    !path.contains("/.snapshots/")
}

fn is_dir(path: &str) -> bool {
    path.ends_with('/')
}

fn runs(bytes: &[u8]) -> Runs {
    bytes.chunk_by(|a, b| a == b).map(|run| (run[0], run.len())).collect()
}

fn blocks(runs: &[(u8, usize)]) -> u64 {
    runs.iter().map(|run| run.1 as u64).sum::<u64>().next_multiple_of(512)
}

fn split(path: &str) -> (&str, &str) {
    path.split_at(path.trim_end_matches('/').rfind('/').unwrap() + 1)
}

impl Model {
    /// Also checks the links and parents of directories, that numbers are distinct, and each usage.
    pub fn read(fs: &Fs) -> Result<(Model, BTreeMap<String, Ino>)> {
        let (mut model, mut numbers) = (Model::default(), BTreeMap::new());
        let datasets = fs.datasets().list()?;
        let name = |path: &[u8]| format!("/{}/", str::from_utf8(path).unwrap()).replace("//", "/");
        model.datasets.extend(datasets.iter().map(|it| (name(&it.path), it.settings)));
        let mut waiting = vec![("/".to_owned(), fs.attributes().attr(Ino::ROOT)?)];
        while let Some((path, attr)) = waiting.pop() {
            numbers.insert(path.clone(), attr.ino);
            if !attr.inode.is_dir() {
                model.files.insert(path, runs(&fs.reader().read(attr.ino, 0, 1 << 20)?));
                continue;
            }
            let mut entries = list(fs, attr.ino)?;
            let below = entries.iter().filter(|it| it.1.inode.is_dir());
            assert!(below.clone().all(|it| it.1.inode.parent == Some(attr.ino)), "{path}");
            assert_eq!(attr.inode.links as usize, 2 + below.count(), "{path}");
            if model.datasets.contains_key(&path) {
                entries.push((b".snapshots".into(), fs.attributes().attr(snapshots_of(attr.ino))?));
            }
            for (name, attr) in entries {
                let slash = if attr.inode.is_dir() { "/" } else { "" };
                waiting.push((format!("{path}{}{slash}", String::from_utf8(name).unwrap()), attr));
            }
            model.files.insert(path, Vec::new());
        }
        assert_eq!(BTreeSet::from_iter(numbers.values()).len(), numbers.len());
        datasets.iter().for_each(|it| assert_eq!(it.used, model.used(&name(&it.path))));
        Ok((model, numbers))
    }

    /// The paths under `top`, with that cut off.
    pub fn under<'a>(&'a self, top: &'a str) -> impl Iterator<Item = (&'a str, &'a Runs)> {
        self.files.iter().filter_map(move |(path, runs)| Some((path.strip_prefix(top)?, runs)))
    }

    fn used(&self, dataset: &str) -> u64 {
        self.under(dataset).filter(|it| is_live(&format!("/{}", it.0))).map(|it| blocks(it.1)).sum()
    }

    /// The innermost dataset that `path` is in.
    fn dataset_of(&self, path: &str) -> &str {
        self.datasets.keys().rfind(|top| path.starts_with(*top)).unwrap()
    }

    fn may_grow(&self, path: &str, bytes: u64) -> bool {
        let mut above = self.datasets.iter().filter(|(top, _)| path.starts_with(*top));
        bytes == 0
            || above.all(|(top, it)| it.quota.is_none_or(|quota| self.used(top) + bytes <= quota))
    }

    /// Whether a snapshot of `dataset` leaves out `path`, which is in it.
    fn leaves_out(&self, dataset: &str, path: &str) -> bool {
        let mut between = self.datasets.iter().filter(|(top, _)| top.len() > dataset.len());
        between.any(|(top, it)| it.is_excluded && path.starts_with(top) && path != top)
    }

    fn take_snapshot(&mut self, dataset: &str, name: &str) {
        let is_taken = |path: String| is_live(&path) && !self.leaves_out(dataset, &path);
        let taken = self.under(dataset).filter(|it| is_taken(format!("{dataset}{}", it.0)));
        let copy = |(path, runs): (_, &Vec<_>)| {
            (format!("{dataset}.snapshots/{name}/{path}"), runs.clone())
        };
        let taken = Vec::from_iter(taken.map(copy));
        self.files.extend(taken);
    }

    fn remove(&mut self, top: &str) {
        self.files.retain(|path, _| !path.starts_with(top));
        self.datasets.retain(|path, _| !path.starts_with(top));
    }
}

pub struct User {
    rng: Rng,
    pub model: Model,
    numbers: BTreeMap<String, Ino>,
    /// The outcomes that have come up.
    seen: BTreeSet<&'static str>,
}

impl User {
    pub fn new(seed: u64) -> User {
        let (model, numbers, seen) = Default::default();
        User { rng: Rng::with_seed(seed), model, numbers, seen }
    }

    /// Takes what a new mount shows as the truth.
    pub fn look(&mut self, fs: &Fs) {
        (self.model, self.numbers) = Model::read(fs).unwrap();
    }

    pub fn check(&mut self, fs: &Fs) -> Result<()> {
        let found;
        (found, self.numbers) = Model::read(fs)?;
        assert_eq!(found, self.model);
        Ok(())
    }

    fn pick(&mut self, fits: impl Fn(&Model, &str) -> bool) -> Option<String> {
        self.rng
            .choice(Vec::from_iter(self.model.files.keys().filter(|it| fits(&self.model, it))))
            .cloned()
    }

    fn live_dir(&mut self) -> String {
        self.pick(|_, it| is_live(it) && is_dir(it) && it.len() < 8).unwrap()
    }

    fn live_file(&mut self) -> Option<String> {
        self.pick(|_, it| is_live(it) && !is_dir(it))
    }

    fn dataset(&mut self) -> String {
        self.pick(|model, it| model.datasets.contains_key(it)).unwrap()
    }

    /// The directory of one, its dataset and its name.
    fn snapshot(&mut self) -> Option<(String, String, String)> {
        let top = self.pick(|_, it| it != "/" && split(it).0.ends_with("/.snapshots/"))?;
        let (dataset, name) = top.split_once(".snapshots/")?;
        Some((top.clone(), dataset.into(), name.trim_end_matches('/').into()))
    }

    /// A name that is free for a file and for a directory.
    fn new_path(&mut self) -> Option<String> {
        let path = format!("{}{}", self.live_dir(), self.rng.char('a'..='c'));
        let is_taken = |path: &String| self.model.files.contains_key(path);
        (!is_taken(&path) && !is_taken(&format!("{path}/"))).then_some(path)
    }

    fn make(&mut self, fs: &Fs) -> Result<()> {
        let Some(path) = self.new_path() else { return Ok(()) };
        let ((dir, name), is_dir) = (split(&path), self.rng.u8(..3) == 0);
        let file = NewFile {
            mode: if is_dir { libc::S_IFDIR } else { libc::S_IFREG },
            ..NewFile::default()
        };
        let ino = fs.names().make(self.numbers[dir], name.as_bytes(), &file)?.ino;
        self.model.files.insert(if is_dir { path + "/" } else { path }, Vec::new());
        fs.names().forget(ino, 1)
    }

    /// The file has no name until it is whole.
    pub fn import(&mut self, fs: &Fs) -> Result<()> {
        let bytes = vec![self.rng.u8(1..); self.rng.usize(1..20_000)];
        let Some(path) = self.new_path() else { return Ok(()) };
        if !self.model.may_grow(&path, blocks(&runs(&bytes))) {
            return Ok(());
        }
        let name = ByteBuf::from(&path.as_bytes()[1..]);
        let facts = Facts { mode: libc::S_IFREG, size: bytes.len() as u64, ..Facts::default() };
        let ino = fs.imports().begin(&name, &facts)?;
        fs.writer().write(ino, 0, &bytes, WriteOptions::default()).map_err(|it| it.error)?;
        self.model.files.insert(path, runs(&bytes));
        fs.imports().name(ino, &[name], &mut Default::default())?;
        fs.names().forget(ino, 1)
    }

    /// Appends to a file: new bytes, or those of any other file.
    fn append(&mut self, fs: &Fs) -> Result<()> {
        let Some(path) = self.live_file() else { return Ok(()) };
        let (ino, stamp) = (self.numbers[&path], WriteOptions::default());
        let source = self.pick(|_, it| !is_dir(it)).filter(|_| self.rng.bool());
        let more = source.as_ref().map_or(vec![(self.rng.u8(..), self.rng.usize(1..900))], |it| {
            self.model.files[it].clone()
        });
        let expand = |runs: &[(u8, usize)]| {
            Vec::from_iter(runs.iter().flat_map(|&(byte, len)| vec![byte; len]))
        };
        let (old, more) = (expand(&self.model.files[&path]), expand(&more));
        if old.len() > 20_000 {
            self.model.files.insert(path, Vec::new());
            return fs
                .attributes()
                .change(ino, &Changes { size: Some(0), ..Changes::default() })
                .map(drop);
        }
        let (at, new) = (old.len() as u64, runs(&[&old[..], &more].concat()));
        let result = match source {
            Some(from) => fs
                .writer()
                .copy((self.numbers[&from], 0), (ino, at), more.len() as u64, stamp)
                .map(drop),
            None => fs.writer().write(ino, at, &more, stamp).map_err(|it| it.error),
        };
        let fits = self.model.may_grow(&path, blocks(&new) - blocks(&self.model.files[&path]));
        if fits {
            self.model.files.insert(path, new);
        }
        self.expect(result, (!fits).then_some(Error::OverQuota), "over quota")
    }

    /// Checks that an operation was refused just if it had to be. Other errors are the caller's.
    fn expect(
        &mut self,
        result: Result<()>,
        refusal: Option<Error>,
        label: &'static str,
    ) -> Result<()> {
        match (result, refusal) {
            (Err(error), Some(refusal)) if error == refusal => drop(self.seen.insert(label)),
            (result, None) | (result @ Err(_), _) => result?,
            (Ok(()), Some(refusal)) => panic!("it was not refused: {refusal}"),
        }
        Ok(())
    }

    fn move_or_remove(&mut self, fs: &Fs) -> Result<()> {
        let Some(from) = self.live_file() else { return Ok(()) };
        let source = (self.numbers[split(&from).0], split(&from).1.as_bytes());
        let Some(to) = self.new_path() else {
            self.model.files.remove(&from);
            return fs.names().remove(source.0, source.1, false);
        };
        let target = (self.numbers[split(&to).0], split(&to).1.as_bytes());
        let result = fs.names().rename(source, target, RenameRule::Replace, None);
        let crosses = self.model.dataset_of(&from) != self.model.dataset_of(&to);
        if !crosses {
            let moved = self.model.files.remove(&from).unwrap();
            self.model.files.insert(to.clone(), moved);
        }
        self.expect(result, crosses.then_some(Error::CrossesTrees), "crossing")
    }

    fn create(&mut self, fs: &Fs) -> Result<()> {
        let path = self
            .new_path()
            .filter(|_| self.rng.bool())
            .map_or_else(|| self.live_dir(), |it| it + "/");
        let exists = self.model.datasets.contains_key(&path);
        if !exists && self.model.used(&path) > 0 {
            self.seen.insert("converted");
        }
        self.model.datasets.entry(path.clone()).or_default();
        self.model
            .files
            .extend([path.clone(), format!("{path}.snapshots/")].map(|it| (it, Vec::new())));
        let refusal = exists.then(|| DatasetFault::Exists.at(path.trim_matches('/').as_bytes()));
        self.expect(fs.datasets().create(path.as_bytes(), &[]).map(drop), refusal, "exists")
    }

    fn set(&mut self, fs: &Fs) -> Result<()> {
        let path = self.dataset();
        let quota = self.rng.bool().then(|| self.model.used(&path) * 9 / 10 + self.rng.u64(..3000));
        let is_excluded = self.rng.u8(..3) == 0;
        self.model
            .datasets
            .insert(path.clone(), DatasetSettings { quota, is_excluded, ..Default::default() });
        fs.datasets().set(
            path.as_bytes(),
            &[DatasetSetting::Quota(quota), DatasetSetting::Snapshots(!is_excluded)],
        )
    }

    fn delete(&mut self, fs: &Fs) -> Result<()> {
        let path = self.dataset();
        if let Some((top, dataset, name)) =
            self.snapshot().filter(|_| path == "/" || self.rng.u8(..4) > 0)
        {
            self.model.remove(&top);
            fs.snapshots_of(dataset.as_bytes()).delete(&[name])?;
        } else if path != "/" {
            self.model.remove(&path);
            fs.datasets().delete(path.as_bytes(), true)?;
        }
        Ok(())
    }

    fn take_snapshot(&mut self, fs: &Fs) -> Result<()> {
        let dataset = self.dataset();
        self.take_snapshot_of(fs, &dataset)
    }

    pub fn take_snapshot_of(&mut self, fs: &Fs, dataset: &str) -> Result<()> {
        let name = self.rng.u32(..).to_string();
        self.model.take_snapshot(dataset, &name);
        fs.snapshots_of(dataset.as_bytes()).create(&name)
    }

    /// The model leaves it to the volume which directories of a clone are datasets.
    fn clone_snapshot(&mut self, fs: &Fs) -> Result<()> {
        let Some(((top, dataset, name), path)) = self.snapshot().zip(self.new_path()) else {
            return Ok(());
        };
        let copies = Vec::from_iter(
            self.model.under(&top).map(|it| (format!("{path}/{}", it.0), it.1.clone())),
        );
        let fits = self.model.may_grow(&path, copies.iter().map(|it| blocks(&it.1)).sum());
        let result = fs.datasets().clone(path.as_bytes(), (dataset.as_bytes(), &name), &[]);
        self.expect(result.map(drop), (!fits).then_some(Error::OverQuota), "clone over quota")?;
        if fits {
            self.model.files.extend(copies);
            let found = Model::read(fs)?
                .0
                .datasets
                .into_iter()
                .filter(|it| it.0.starts_with(&format!("{path}/")));
            for (top, settings) in found {
                self.model.files.insert(format!("{top}.snapshots/"), Vec::new());
                self.model.datasets.insert(top, settings);
                self.seen.insert("cloned");
            }
        }
        Ok(())
    }

    /// The paths in the snapshot `top` of the datasets that have left snapshots since, wherever they are now.
    fn excluded_since(&self, fs: &Fs, top: &str) -> Vec<String> {
        let forest = fs.tree().forest;
        let live = forest.catalog().datasets().map(|id| forest.record(id).unwrap().dataset);
        let excluded = Vec::from_iter(live.filter(|it| it.settings.is_excluded).map(|it| it.guid));
        let is_excluded = |ino: Ino| {
            let tree = TreeId((ino.0 >> 40) as u32);
            is_top(ino) && excluded.contains(&forest.record(tree).unwrap().dataset.guid)
        };
        let inside =
            self.numbers.iter().filter_map(|(path, &ino)| Some((path.strip_prefix(top)?, ino)));
        inside
            .filter(|&(path, ino)| !path.is_empty() && is_excluded(ino))
            .map(|it| it.0.into())
            .collect()
    }

    /// Nothing outside changes, nothing inside is lost, and all of the snapshot comes back.
    fn restore(&mut self, fs: &Fs) -> Result<()> {
        let Some((top, dataset, name)) = self.snapshot() else { return Ok(()) };
        let skipped = self.excluded_since(fs, &top);
        let restored = fs.snapshots_of(dataset.as_bytes()).restore(&name, true)?;
        self.model.take_snapshot(&dataset, &restored.kept.unwrap());
        let (old, (new, numbers)) = (&self.model, Model::read(fs)?);
        let has = |path: &str, runs| new.files.get(path) == Some(runs);
        // A dataset that was set aside goes back to the path that the snapshot has it at.
        let paths = BTreeMap::from_iter(numbers.iter().map(|(path, ino)| (ino, path)));
        let moved = |path: &str| {
            let top = old.dataset_of(path);
            format!("{}{}", paths[&self.numbers[top]], &path[top.len()..])
        };
        for (path, settings) in &old.datasets {
            assert_eq!(new.datasets.get(&moved(path)), Some(settings));
            let goes_back = path.len() > dataset.len()
                && path.starts_with(&dataset)
                && !old.leaves_out(&dataset, &format!("{path}x"));
            assert!(
                path == "/"
                    || goes_back
                    || moved(path) == moved(split(path).0) + split(path).1
                    || *path == moved(path),
                "{path} has moved"
            );
        }
        for (path, runs) in &old.files {
            let stays =
                !path.starts_with(&dataset) || !is_live(path) || old.leaves_out(&dataset, path);
            let is_same = |path: String, was: Option<&Ino>| {
                has(&path, runs) && was.is_none_or(|was| numbers[&path] == *was)
            };
            assert!(!stays || is_same(moved(path), self.numbers.get(path)), "{path} is disturbed");
        }
        let below = old.files.iter().filter(|it| old.dataset_of(it.0) != dataset || !is_live(it.0));
        let kept = BTreeMap::from_iter(below.map(|(path, runs)| (moved(path), runs)));
        for (path, runs) in old.under(&top) {
            let whole = format!("{dataset}{path}");
            let is_aside = !restored.set_aside.is_empty()
                && new.files.iter().any(|it| it.0.contains(".restored") && it.1 == runs);
            assert!(
                has(&whole, runs) || is_aside || skipped.iter().any(|it| path.starts_with(it)),
                "{whole} is not restored"
            );
        }
        for (path, runs) in
            new.under(&dataset).filter(|it| !is_dir(it.0) && !it.0.contains(".restored"))
        {
            let whole = format!("{dataset}{path}");
            let is_kept = kept.get(&whole) == Some(&runs);
            assert!(
                path.is_empty() || is_kept || old.files.get(&format!("{top}{path}")) == Some(runs),
                "{whole} is left over"
            );
        }
        self.seen.insert(if restored.set_aside.is_empty() { "restored" } else { "set aside" });
        self.model = new;
        Ok(())
    }

    pub fn act(&mut self, fs: &Fs) -> Result<()> {
        match self.rng.u8(..100) {
            _ if self.model.files.len() > MOST_FILES => self.delete(fs),
            ..22 => self.make(fs),
            22..52 => self.append(fs),
            52..62 => self.move_or_remove(fs),
            62..68 => self.create(fs),
            68..74 => self.set(fs),
            74..81 => self.take_snapshot(fs),
            81..86 => self.clone_snapshot(fs),
            86..92 => self.restore(fs),
            _ => self.delete(fs),
        }
    }
}

/// One mount, until the power fails. Returns the moments that the next may find.
fn mount_until_cut(bench: &Bench, user: &mut User, moments: &[Model]) -> Vec<Model> {
    let fs = bench.open(settings()).unwrap();
    user.look(&fs);
    assert!(
        moments.is_empty() || moments.contains(&user.model),
        "it is at no moment since the last sync"
    );
    let mut moments = vec![user.model.clone()];
    let process = bench.set_fuse(Some(user.rng.u32(..250)));
    let mut step = || {
        bench.0.lock().events = 0;
        bench.0.sleep(Duration::from_millis(300));
        match user.rng.u8(..20) {
            0 => fs.cleaner().clean(Effort::Utmost).map(drop),
            1 => run_checkpointer(&fs).map(drop),
            2..5 => fs.sync().map(|()| moments = vec![user.model.clone()]),
            _ => user.act(&fs).and_then(|()| {
                moments.push(user.model.clone());
                user.check(&fs)
            }),
        }
    };
    let stopped = std::iter::repeat_with(&mut step).find_map(Result::err).unwrap();
    assert!(bench.is_dead(process), "{stopped}");
    bench.cut_power();
    moments
}

#[test]
fn datasets_match_a_model_through_power_cuts_and_cleaning() {
    let mut seen = BTreeSet::new();
    let first = super::setting("GFRFS_SIM_SEED").unwrap_or(0);
    for seed in first..first + super::setting("GFRFS_SIM_CUTS").unwrap_or(super::USUAL_CUTS) / 200 {
        let bench = Bench::with_secret(SIX, ROOMY, (seed % 2 == 1).then_some("open sesame"));
        let mut user = User { seen, ..User::new(seed) };
        (0..20).fold(Vec::new(), |moments, _| mount_until_cut(&bench, &mut user, &moments));
        seen = user.seen;
    }
    let all = [
        "clone over quota",
        "cloned",
        "converted",
        "crossing",
        "exists",
        "over quota",
        "restored",
        "set aside",
    ];
    assert_eq!(seen, all.into());
}
