//! Where messages go: to standard error, or, once a daemon has left its terminal, to syslog and to
//! `gfrfs.log` in the volume's directory. `GFRFS_LOG=debug` shows more.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use log::{Level, LevelFilter, Metadata, Record};

use super::output::plain;

const FILE: &str = "gfrfs.log";
/// A longer log, or one that is another user's, makes way for a new one, and is kept until that is as long.
const MAX_LEN: u64 = 1 << 20;

/// The volume's directory, once there is no terminal.
static DETACHED: OnceLock<PathBuf> = OnceLock::new();

struct Logger {
    /// Whether standard error goes to the journal, which reads a priority at the start of a line.
    journal: bool,
}

fn priority(level: Level) -> u8 {
    match level {
        Level::Error => 3,
        Level::Warn => 4,
        Level::Info => 6,
        Level::Debug | Level::Trace => 7,
    }
}

/// A log that root begins in a user's volume is that user's.
fn open(dir: &Path, path: &Path) -> std::io::Result<File> {
    let owner = dir.metadata()?;
    let user = rustix::process::geteuid();
    let mut options = File::options();
    options.append(true).mode(0o600);
    if !user.is_root() || owner.uid() == user.as_raw() {
        return options.create(true).open(path);
    }
    // The user must not be able to point root at another file.
    match options.custom_flags(libc::O_NOFOLLOW).open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let file = options.create_new(true).open(path)?;
            std::os::unix::fs::fchown(&file, Some(owner.uid()), Some(owner.gid()))?;
            Ok(file)
        }
        opened => opened,
    }
}

fn append(dir: &Path, line: &str) -> std::io::Result<()> {
    let path = dir.join(FILE);
    let mut file = open(dir, &path);
    let unfit = match &file {
        Ok(file) => file.metadata()?.len() > MAX_LEN,
        Err(error) => error.kind() == ErrorKind::PermissionDenied,
    };
    if unfit {
        std::fs::rename(&path, dir.join(format!("{FILE}.old")))?;
        file = open(dir, &path);
    }
    file?.write_all(format!("{:.0} {line}\n", jiff::Timestamp::now()).as_bytes())
}

fn syslog(level: Level, dir: &Path, line: &str) -> std::io::Result<usize> {
    const DAEMON: u8 = 3 << 3;
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(true)?;
    let message =
        format!("<{}>gfrfs[{}]: {dir:?}: {line}", DAEMON + priority(level), std::process::id());
    socket.send_to(message.as_bytes(), "/dev/log")
}

impl log::Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.target().starts_with("gfrfs")
            || metadata.level() == Level::Error
            || log::max_level() == Level::Trace
    }

    fn log(&self, record: &Record) {
        if !self.enabled(record.metadata()) || crate::fuse::is_needless_reply(record) {
            return;
        }
        let level = record.level();
        let text = record.args().to_string();
        // A log that cannot be written has nowhere left to say so.
        if let Some(dir) = DETACHED.get() {
            let line = plain(&text.replace('\n', ";"));
            let _ = (syslog(level, dir, &line), append(dir, &format!("{level} {line}")));
            return;
        }
        let lines: Vec<String> = text.split('\n').map(plain).collect();
        let message = match level {
            _ if self.journal => format!("<{}>{}\n", priority(level), lines.join(";")),
            Level::Warn => format!("gfrfs: warning: {}\n", lines.join("\n")),
            _ => format!("gfrfs: {}\n", lines.join("\n")),
        };
        let _ = std::io::stderr().write_all(message.as_bytes());
    }

    fn flush(&self) {}
}

fn stderr_is_the_journal() -> bool {
    let stream =
        rustix::fs::fstat(std::io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    stream
        .is_ok_and(|stream| std::env::var("JOURNAL_STREAM").is_ok_and(|journal| journal == stream))
}

pub fn start() {
    if log::set_boxed_logger(Box::new(Logger { journal: stderr_is_the_journal() })).is_ok() {
        log::set_max_level(
            std::env::var("GFRFS_LOG")
                .ok()
                .and_then(|level| level.parse().ok())
                .unwrap_or(LevelFilter::Info),
        );
    }
    // A thread that has panicked may have left half an operation in memory, which must never be
    // committed. Ending here is a crash like any other, and the volume survives those.
    std::panic::set_hook(Box::new(|panic| {
        log::error!("this is a bug in gfrfs; the volume is safe as of its last commit: {panic}");
        std::process::abort();
    }));
}

pub fn detach(volume: &Path) {
    DETACHED.get_or_init(|| volume.into());
}
