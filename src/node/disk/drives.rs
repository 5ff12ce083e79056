//! Naming a physical disk from sysfs and udev, and asking `smartctl` about it now and then.

use std::collections::HashMap;
use std::path::Path;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::devices::{UDEV, udev_record};
use super::smart::Drive;
use super::smartctl::{self, Answer};

/// The probe that asks for a report waits this long for it, since a disk that rests gets no other soon.
const WAIT: Duration = Duration::from_secs(1);

#[derive(Clone)]
struct Known {
    drive: Drive,
    /// As smartctl's `-d` takes it.
    kind: Option<String>,
    /// When to ask `smartctl` again. `None` while it runs.
    due: Option<Instant>,
}

static KNOWN: LazyLock<Mutex<HashMap<String, Known>>> = LazyLock::new(Mutex::default);
static ANSWERED: Condvar = Condvar::new();

/// The disk `name` as the kernel and udev remember it. None of this reaches the disk.
fn identify(name: &str) -> Known {
    let dir = Path::new("/sys/class/block").join(name);
    let clean = |bytes: &[u8]| {
        let text = String::from_utf8_lossy(bytes);
        Some(text.trim_matches(|c: char| c.is_whitespace() || c.is_control()).to_owned())
            .filter(|it| !it.is_empty())
    };
    let read = |file: &str, skip: usize| clean(std::fs::read(dir.join(file)).ok()?.get(skip..)?);
    let udev = udev_record(Path::new(UDEV), &dir);
    let property = |key: &str| {
        clean(udev.as_ref()?.lines().find_map(|line| line.strip_prefix(key))?.as_bytes())
    };
    let serial = property("E:ID_SERIAL_SHORT=")
        .or_else(|| read("device/serial", 0))
        .or_else(|| read("device/vpd_pg80", 4))
        .or_else(|| read("serial", 0));
    let model =
        property("E:ID_MODEL=").map(|it| it.replace('_', " ")).or_else(|| read("device/model", 0));
    let kind = read("device/vendor", 0).filter(|it| it == "ATA").map(|_| "sat".into());
    let device = format!("/dev/{}", name.replace('!', "/"));
    Known { drive: Drive { device, model, serial, ..Drive::default() }, kind, due: None }
}

/// Some disks count the question as use, so it comes more rarely than they spin down.
pub fn smart_interval() -> Duration {
    let seconds = std::env::var("GFRFS_SMART_SECONDS").ok().and_then(|it| it.parse::<u32>().ok());
    Duration::from_secs(seconds.unwrap_or(3600).into())
}

fn ask(key: String, Known { mut drive, mut kind, .. }: Known) {
    let mut wait = smart_interval();
    let limit = (5 * wait).clamp(WAIT, Duration::from_secs(120));
    let is_stuck =
        || KNOWN.lock().get_mut(&key).into_iter().for_each(|it| it.drive.forget_health());
    match smartctl::ask(&drive.device, kind.as_deref(), limit, is_stuck) {
        Ok(Answer::Report(report)) if drive.read(&report) => {
            kind = kind.or(report["device"]["type"].as_str().map(Into::into));
        }
        // It is asked more often, so that a short wake is not missed.
        Ok(Answer::Asleep) => (drive.temperature, wait) = (None, wait / 12),
        Ok(Answer::Report(_)) => drive.forget_health(),
        Err(error) => {
            log::debug!("smartctl tells nothing of {}: {error}", drive.device);
            drive.forget_health();
        }
    }
    KNOWN.lock().insert(key, Known { drive, kind, due: Some(Instant::now() + wait) });
    ANSWERED.notify_all();
}

/// What is known of the disk `key`, which is its name, a `#`, and what tells it from earlier ones of that name.
pub fn describe(key: &str) -> Drive {
    let mut all = KNOWN.lock();
    let is_new = !all.contains_key(key);
    let name = key.split('#').next().unwrap_or(key);
    let known = all.entry(key.into()).or_insert_with(|| identify(name));
    if is_new || known.due.take_if(|at| *at <= Instant::now()).is_some() {
        let (owned_key, asked) = (key.to_owned(), known.clone());
        if let Err(error) =
            std::thread::Builder::new().name("gfrfs-smart".into()).spawn(|| ask(owned_key, asked))
        {
            log::debug!("cannot ask smartctl: {error}");
            known.due = Some(Instant::now() + smart_interval());
        }
        ANSWERED.wait_while_for(&mut all, |all| all[key].due.is_none(), WAIT);
    }
    all[key].drive.clone()
}
