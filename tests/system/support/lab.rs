//! One test's own world: a scratch directory, a mount namespace, a descriptor table and a deadline.
//!
//! Tests run as threads of one process. With a shared descriptor table, a child that one test forks
//! would hold another's files for a moment (EBUSY, ETXTBSY); with a shared mount namespace, any copy
//! of it would pin another's mounts. So the test's thread leaves both, and only the threads and
//! processes that it starts afterwards go with it. `/proc/thread-self` shows them, not `/proc/self`.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;

use rustix::fs::{CWD, RenameFlags};
use rustix::mount::{MountPropagationFlags, UnmountFlags};

use super::admission::Permit;
use super::{Filesystem, Job, Outcome, quoted, wait_until};

const DEADLINE_SECONDS: u64 = 300;
const REPOSITORY: &str = env!("CARGO_MANIFEST_DIR");

pub struct Lab {
    dir: PathBuf,
    watchdog: Child,
    deadline_seconds: u64,
    environment: Mutex<Vec<(String, String)>>,
    _permit: Permit,
}

/// This thread's mounts as (mount point, type), parents first.
fn mounts() -> Vec<(PathBuf, String)> {
    let table = fs::read("/proc/thread-self/mounts").unwrap();
    let mount = |line: &str| {
        let fields: Vec<&str> = line.split(' ').collect();
        let escapes = [(r"\040", " "), (r"\011", "\t"), (r"\012", "\n"), (r"\134", r"\")];
        let path = escapes.iter().fold(fields[1].to_owned(), |path, (a, b)| path.replace(a, b));
        (path.into(), fields[2].into())
    };
    String::from_utf8_lossy(&table).lines().map(mount).collect()
}

/// Returns the new mount namespace's name.
fn isolate(needed: &Path) -> PathBuf {
    // SAFETY: the thread owns no descriptor yet, and the standard three are copied.
    let failed = unsafe { libc::unshare(libc::CLONE_NEWNS | libc::CLONE_FILES) } != 0;
    let error = std::io::Error::last_os_error();
    assert!(!failed, "these tests mount, which needs root; run scripts/test: {error}");
    rustix::mount::mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC)
        .unwrap();
    // Copies of the machine's own volumes would keep their daemons from exiting.
    for (path, kind) in mounts().into_iter().rev() {
        if kind == "fuse.gfrfs"
            && !needed.starts_with(&path)
            && !Path::new(REPOSITORY).starts_with(&path)
        {
            let _ = rustix::mount::unmount(path, UnmountFlags::DETACH);
        }
    }
    fs::read_link("/proc/thread-self/ns/mnt").unwrap()
}

impl Lab {
    /// Call this first in a test, and once.
    pub fn new() -> Lab {
        Lab::with_deadline(DEADLINE_SECONDS)
    }

    /// [`Lab::new`], for a test that needs longer than most.
    pub fn with_deadline(deadline_seconds: u64) -> Lab {
        let _permit = Permit::acquire();
        // A script that starts the tests in the background has them, and all they start, ignore Ctrl-C.
        // SAFETY: no handler is installed.
        unsafe { libc::signal(libc::SIGINT, libc::SIG_DFL) };
        let parent = std::env::temp_dir().canonicalize().unwrap();
        let namespace = isolate(&parent);
        let dir = tempfile::Builder::new().prefix("gfrfs-").tempdir_in(parent).unwrap().keep();
        fs::set_permissions(&dir, Permissions::from_mode(0o755)).unwrap();
        let watchdog = Command::new("bash")
            .arg(Lab::repository("tests/system/support/watchdog.sh"))
            .arg(namespace)
            .arg(deadline_seconds.to_string())
            .arg(&dir)
            .stdin(Stdio::piped())
            .process_group(0)
            .spawn()
            .unwrap();
        Lab { dir, watchdog, deadline_seconds, environment: Mutex::default(), _permit }
    }

    /// From now on this thread, and all that it starts, sees only a loopback of its own.
    pub fn isolate_network(&self) {
        // SAFETY: it changes only which network this thread's new sockets belong to.
        assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNET) }, 0);
        self.sh("ip link set lo up");
    }

    pub fn repository(path: &str) -> PathBuf {
        Path::new(REPOSITORY).join(path)
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.dir.join(name)
    }

    /// Sets a variable for every command from now on.
    pub fn set_env(&self, name: &str, value: &str) {
        self.environment.lock().unwrap().push((name.into(), value.into()));
    }

    /// Makes the file `key`, and names it to every command from now on.
    pub fn use_key(&self) {
        self.sh("echo 'correct horse' >key");
        self.set_env("GFRFS_KEY_FILE", self.path("key").to_str().unwrap());
    }

    /// A command that runs in the scratch directory. `gfrfs`, the toolchain and the tools that
    /// `scripts/prerequisites` installs are on its PATH, and `$REPO` is the repository.
    pub fn command(&self, program: &str) -> Command {
        let beside = |file: &str| Path::new(file).parent().unwrap().to_owned();
        let first = [
            beside(env!("CARGO_BIN_EXE_gfrfs")),
            Lab::repository("target/tools/bin"),
            beside(env!("CARGO")),
        ];
        let inherited = std::env::var_os("PATH").unwrap_or_default();
        let path = Vec::from_iter(first.into_iter().chain(std::env::split_paths(&inherited)));
        // Given a bare name and a new PATH, `Command` would fork, and copy the page tables of all tests.
        let found = path.iter().map(|dir| dir.join(program)).find(|file| file.is_file());
        let mut command = Command::new(found.unwrap_or(program.into()));
        command.current_dir(&self.dir).env("PATH", std::env::join_paths(path).unwrap());
        command.env("REPO", REPOSITORY).env("LC_ALL", "C.UTF-8").stdin(Stdio::null());
        command.envs(self.environment.lock().unwrap().clone());
        command
    }

    /// A bash script that stops at the first command that fails.
    pub fn script(&self, script: &str) -> Command {
        let mut command = self.command("bash");
        let trap = "trap 'echo \"failed with $?: $BASH_COMMAND\" >&2' ERR\n";
        let trap = if script.contains(['\n', ';']) { trap } else { "" };
        command.args(["-euo", "pipefail", "-c", &format!("{trap}{script}")]);
        command
    }

    /// Starts a script. If it is one simple command, or ends in `exec`, the job's pid is that command's.
    pub fn spawn(&self, script: &str) -> Job {
        Job::start(self.script(script), script)
    }

    /// Runs a script that may fail.
    pub fn run(&self, script: &str) -> Outcome {
        self.spawn(script).wait()
    }

    /// Runs a script that must succeed, and returns its standard output without the last newline.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.run(script).succeeds().stdout.trim_end().to_owned()
    }

    /// Mounts a filesystem of its own, held in memory, at `name`.
    pub fn disk(&self, name: &str, mib: u64) -> PathBuf {
        self.sh(&format!("mkdir -p {name}; mount -t tmpfs -o size={mib}m,mode=755 disk {name}"));
        self.path(name)
    }

    /// Mounts an ext4 at `name`. After `umount NAME`, `mount -o loop NAME.img NAME` brings it back.
    pub fn ext4_disk(&self, name: &str, mib: u64) -> PathBuf {
        self.real_disk(name, Filesystem::Ext4, mib).path()
    }

    /// Shows the directory `real` at `name` through another process. Stopping that one hangs the
    /// disk, and killing it makes every call fail.
    ///
    /// It has no `fallocate`, so each node on it writes its reserve out. A small `real` keeps that short.
    pub fn flaky_disk(&self, real: &str, name: &str) -> Job {
        self.sh(&format!("mkdir -p {real} {name}"));
        let job = self.spawn(&format!("bindfs -f {real} {name}"));
        wait_until("bindfs has mounted", || self.is_mounted(name));
        job
    }

    /// A node server for `path`, and its URL. It makes the file `token` if there is none.
    #[track_caller]
    pub fn serve(&self, path: &str, address: &str) -> (Job, String) {
        self.sh("umask 077; [ -e token ] || head -c 32 /dev/urandom | base64 >token");
        let mut job =
            self.spawn(&format!("gfrfs node {path} --token-file token --listen {address}"));
        let url = job.announced_url();
        (job, url)
    }

    /// Swaps two paths in one step.
    pub fn exchange(&self, a: &str, b: &str) {
        rustix::fs::renameat_with(CWD, self.path(a), CWD, self.path(b), RenameFlags::EXCHANGE)
            .unwrap();
    }

    /// Deletes the directories that the shell words `paths` name, even if a daemon is using them.
    /// Each leaves its place in one step, since `rm -r` would race the daemon's writes and deletes.
    #[track_caller]
    pub fn delete_nodes(&self, paths: &str) {
        let bins = self.sh(&format!(
            r#"for node in {paths}; do
                   bin=$(mktemp -d -p "$(dirname "$node")"); mv "$node" "$bin"; echo "$bin"
               done"#
        ));
        for bin in bins.lines() {
            wait_until("the node is deleted", || {
                let outcome = self.run(&format!("rm -rf {}", quoted(bin)));
                assert!(outcome.code == Some(0) || outcome.is_rm_outrun_by_a_writer(), "{outcome}");
                outcome.code == Some(0)
            });
        }
    }

    /// Runs `mount` or `umount` once the disk is not busy, as it is during any call of a daemon.
    #[track_caller]
    pub fn when_not_busy(&self, script: &str) {
        wait_until(&format!("the disk is not busy for `{script}`"), || {
            let outcome = self.run(script);
            assert!(outcome.code == Some(0) || outcome.stderr.contains("busy"), "{outcome}");
            outcome.code == Some(0)
        });
    }

    /// The bytes of the files under `paths`.
    #[track_caller]
    pub fn size_of(&self, paths: &str) -> u64 {
        let sizes = self.sh(&format!("find {paths} -ignore_readdir_race -type f -printf '%s\\n'"));
        sizes.lines().map(|size| size.parse::<u64>().unwrap()).sum()
    }

    /// The largest file at or under `place`.
    #[track_caller]
    pub fn largest(&self, place: &str) -> PathBuf {
        let last = self.sh(&format!(
            "find {place} -ignore_readdir_race -type f -printf '%s %p\\n' | sort -n | tail -1"
        ));
        self.path(last.split_once(' ').expect("there is no such file").1)
    }

    pub fn is_mounted(&self, name: impl AsRef<Path>) -> bool {
        mounts().iter().any(|(path, _)| *path == self.path(&name))
    }

    fn show_logs(&self) {
        for entry in fs::read_dir(&self.dir).into_iter().flatten().flatten() {
            let file = entry.path().join("gfrfs.log");
            if let Ok(log) = fs::read_to_string(&file) {
                let lines: Vec<&str> = log.lines().collect();
                eprintln!("--- {file:?}\n{}", lines[lines.len().saturating_sub(40)..].join("\n"));
            }
        }
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        // Waiting closes its standard input first.
        let in_time = self.watchdog.wait().is_ok_and(|status| status.success());
        for (path, _) in mounts().iter().rev().filter(|(path, _)| path.starts_with(&self.dir)) {
            let _ = rustix::mount::unmount(path, UnmountFlags::DETACH);
        }
        if !in_time {
            eprintln!("the test was stopped after {} s", self.deadline_seconds);
        }
        if std::thread::panicking() {
            self.show_logs();
            if std::env::var_os("GFRFS_KEEP").is_some() {
                return eprintln!("the test's files are kept in {:?}", self.dir);
            }
        }
        // A daemon that was just killed may still finish a call that makes a file.
        if fs::remove_dir_all(&self.dir).is_err() {
            let _ = fs::remove_dir_all(&self.dir);
        }
        assert!(in_time || std::thread::panicking());
    }
}
