//! Naming a physical disk from sysfs and udev, and asking `smartctl` about it now and then.

use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::smart::Drive;

/// Some disks count the question as use, so it comes more rarely than they spin down.
static INTERVAL: LazyLock<Duration> = LazyLock::new(|| {
    let seconds = std::env::var("GFRFS_SMART_SECONDS").ok().and_then(|it| it.parse().ok());
    Duration::from_secs(seconds.unwrap_or(3600))
});
/// A probe waits this long for a disk's first report, and for no later one.
const FIRST_WAIT: Duration = Duration::from_secs(1);

struct Known {
    drive: Drive,
    /// When `smartctl` last ended. `None` while it runs.
    asked: Option<Instant>,
}

static KNOWN: LazyLock<Mutex<HashMap<String, Known>>> = LazyLock::new(Mutex::default);
static ANSWERED: Condvar = Condvar::new();

/// The disk `name` as the kernel and udev remember it. None of this reaches the disk.
fn identify(name: &str) -> Drive {
    let dir = Path::new("/sys/class/block").join(name);
    let clean = |bytes: &[u8]| {
        let text = String::from_utf8_lossy(bytes);
        Some(text.trim_matches(|c: char| c.is_whitespace() || c.is_control()).to_owned())
            .filter(|it| !it.is_empty())
    };
    let read = |file: &str, skip: usize| clean(std::fs::read(dir.join(file)).ok()?.get(skip..)?);
    let udev = read("dev", 0)
        .and_then(|number| std::fs::read_to_string(format!("/run/udev/data/b{number}")).ok());
    let property = |key: &str| {
        clean(udev.as_ref()?.lines().find_map(|line| line.strip_prefix(key))?.as_bytes())
    };
    let serial = property("E:ID_SERIAL_SHORT=")
        .or_else(|| read("device/serial", 0))
        .or_else(|| read("device/vpd_pg80", 4));
    let model = property("E:ID_MODEL=").or_else(|| read("device/model", 0));
    Drive { device: format!("/dev/{}", name.replace('!', "/")), model, serial, ..Drive::default() }
}

fn smartctl(device: &str) -> io::Result<serde_json::Value> {
    let run = |program| {
        // Its exit status is not 0 for a disk that is failing or asleep, so only the report counts.
        let mut command = Command::new(program);
        command
            .args(["--json", "-n", "standby", "-i", "-H", "-A", device])
            .stdin(Stdio::null())
            .output()
    };
    let output = run("smartctl").or_else(|_| run("/usr/sbin/smartctl"))?;
    Ok(serde_json::from_slice(&output.stdout)?)
}

fn ask(key: String, mut drive: Drive) {
    match smartctl(&drive.device) {
        Ok(report) if drive.read(&report) => {}
        Ok(_) => drive.temperature = None,
        Err(error) => log::debug!("smartctl tells nothing of {}: {error}", drive.device),
    }
    KNOWN.lock().insert(key, Known { drive, asked: Some(Instant::now()) });
    ANSWERED.notify_all();
}

/// What is known of the disk `key`, which is its name, a `#`, and what tells it from earlier ones of that name.
pub fn describe(key: &str) -> Drive {
    let mut all = KNOWN.lock();
    let is_new = !all.contains_key(key);
    let name = key.split('#').next().unwrap_or(key);
    let known =
        all.entry(key.into()).or_insert_with(|| Known { drive: identify(name), asked: None });
    if is_new || known.asked.take_if(|at| at.elapsed() >= *INTERVAL).is_some() {
        let (key, drive) = (key.to_owned(), known.drive.clone());
        if let Err(error) =
            std::thread::Builder::new().name("gfrfs-smart".into()).spawn(|| ask(key, drive))
        {
            log::debug!("cannot ask smartctl: {error}");
            known.asked = Some(Instant::now());
        }
    }
    if is_new {
        ANSWERED.wait_while_for(&mut all, |all| all[key].asked.is_none(), FIRST_WAIT);
    }
    all[key].drive.clone()
}
