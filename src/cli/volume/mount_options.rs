//! What `-o` takes, in `gfrfs mount` and in the mount helper.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use crate::cli::args::{Usage, seconds};
use crate::fuse;
use crate::store::Settings;

pub const HELP: &str = "Mount options, with commas between them; --help lists them";
pub const LONG_HELP: &str = "\
The usual mount options (ro, allow_other, noexec, nofail, _netdev, x-*, ...), and these:

degraded: write without a majority of the nodes. Only if the others are gone for good

snapshot=NAME: with ro, show only this snapshot, with the inode numbers of the live files

dataset=PATH: the dataset whose snapshot that is [default: the root]

takeover: take a volume on S3 over from a writer that did not exit cleanly

key_file=FILE: the key of an encrypted volume [default: $GFRFS_KEY_FILE, or ask]

deadline=SECONDS: how long a node may make no progress before it is offline [default: 5]

patience=SECONDS: how long writers wait while too few nodes are online [default: 30]

metrics=ADDR: serve Prometheus metrics and a status page, such as on 127.0.0.1:9747

on_change=PROGRAM: run this when the volume's health changes, with GFRFS_STATE and more in its environment

on_change_timeout=SECONDS: kill that program after so long [default: 60]";

#[derive(Default)]
pub struct Options {
    pub kernel: fuse::Options,
    pub settings: Settings,
    pub takeover: bool,
    pub snapshot: Option<String>,
    pub dataset: Option<String>,
    pub key_file: Option<PathBuf>,
    pub metrics: Option<SocketAddr>,
    pub on_change: Option<PathBuf>,
    pub on_change_timeout: Duration,
}

/// It takes no other name than `localhost`, so that a mount at boot does not depend on DNS.
fn address(text: &str) -> Result<SocketAddr, String> {
    let local = text.strip_prefix("localhost:").map(|port| format!("127.0.0.1:{port}"));
    local.as_deref().unwrap_or(text).parse().map_err(|_| {
        format!("{text:?} is not an IP address and a port, such as 127.0.0.1:9747 or [::]:9747")
    })
}

impl Options {
    /// With `sloppy`, an unknown option gets only a warning.
    pub fn parse(lists: &[String], sloppy: bool) -> Result<Options, Usage> {
        let mut options =
            Options { on_change_timeout: Duration::from_secs(60), ..Options::default() };
        for option in lists.iter().flat_map(|list| list.split(',')) {
            match options.take(option).map_err(|why| Usage(format!("in -o {option}: {why}")))? {
                true => {}
                false if sloppy => log::warn!("passing over the unknown option {option:?}"),
                false => {
                    return Err(Usage(format!(
                        "{option:?} is not a mount option; see `gfrfs mount --help`"
                    )));
                }
            }
        }
        options.settings.read_only = options.kernel.is_read_only();
        if options.snapshot.is_some() && !options.settings.read_only {
            return Err(Usage("a snapshot is mounted read-only: give -o ro,snapshot=NAME".into()));
        } else if options.dataset.is_some() && options.snapshot.is_none() {
            return Err(Usage(
                "dataset= goes with snapshot=. For the live files, use `mount --bind`".into(),
            ));
        }
        Ok(options)
    }

    /// Takes one option, and says whether it is known.
    fn take(&mut self, option: &str) -> Result<bool, String> {
        match option.split_once('=').unwrap_or((option, "")) {
            ("degraded", "") => self.settings.degraded = true,
            ("takeover", "") => self.takeover = true,
            ("key_file" | "key-file" | "keyfile", "") => {
                return Err("give the path of a file".into());
            }
            ("key_file" | "key-file" | "keyfile", value) => self.key_file = Some(value.into()),
            ("snapshot", value) => self.snapshot = Some(value.into()),
            ("dataset", value) => self.dataset = Some(value.into()),
            ("deadline", value) => self.settings.deadline = seconds(value)?,
            ("patience", value) => self.settings.patience = seconds(value)?,
            // Only for the benchmark, so the help leaves it out.
            ("delay_ms", value) => {
                let delay: u8 = value.parse().map_err(|_| "give 0 to 255")?;
                self.settings.delay = Duration::from_millis(delay.into());
            }
            ("metrics", value) => self.metrics = Some(address(value)?),
            ("on_change", "") => return Err("give the path of a program".into()),
            ("on_change", value) => self.on_change = Some(value.into()),
            ("on_change_timeout", value) => self.on_change_timeout = seconds(value)?,
            _ => return Ok(self.kernel.take(option)),
        }
        Ok(true)
    }
}
