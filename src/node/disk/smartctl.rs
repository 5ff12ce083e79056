//! Running `smartctl`, which must not wake a disk, and may hang on a dying one.

use std::io::{self, Read};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use serde_json::Value;

const LONGEST: usize = 1 << 20;
/// Its exit status for options that it does not know, and the one that it is given for a sleeping disk.
const USAGE: i32 = 1;
const ASLEEP: i32 = 3;

pub enum Answer {
    Report(Value),
    Asleep,
}

fn start(device: &str, kind: Option<&str>, power_mode: &str) -> io::Result<Child> {
    let start = |program| {
        let mut command = Command::new(program);
        command.args(kind.into_iter().flat_map(|kind| ["-d", kind]));
        command.args(["--json", "-n", power_mode, "-i", "-H", "-A", "-l", "error", device]);
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()
    };
    start("smartctl").or_else(|_| start("/usr/sbin/smartctl"))
}

fn output(child: &mut Child, until: Instant) -> io::Result<Vec<u8>> {
    let mut pipe = child.stdout.take().ok_or(io::ErrorKind::BrokenPipe)?;
    let (mut output, mut piece) = (Vec::new(), [0; 16 << 10]);
    while output.len() < LONGEST {
        let left = Timespec::try_from(until.saturating_duration_since(Instant::now()));
        match poll(&mut [PollFd::new(&pipe, PollFlags::IN)], Some(&left.map_err(io::Error::other)?))
        {
            Ok(0) => return Err(io::ErrorKind::TimedOut.into()),
            Err(Errno::INTR) => continue,
            ready => ready?,
        };
        match pipe.read(&mut piece)? {
            0 => return Ok(output),
            len => output.extend_from_slice(&piece[..len]),
        }
    }
    Err(io::Error::other("its report is too long"))
}

/// Calls `is_stuck` before it waits for one that it has killed, since that may take as long as the disk does.
/// Without the `kind` of device, smartctl finds that out, which may wake the disk.
pub fn ask(
    device: &str,
    kind: Option<&str>,
    limit: Duration,
    is_stuck: impl Fn(),
) -> io::Result<Answer> {
    let run = |power_mode: &str| {
        let mut child = start(device, kind, power_mode)?;
        let output = output(&mut child, Instant::now() + limit);
        if output.is_err() {
            is_stuck();
            child.kill()?;
        }
        let status = child.wait()?;
        output.map(|output| (status.code(), output))
    };
    // From 7.3 on, the last number makes it leave a disk alone whose bridge cannot say whether it sleeps.
    let (status, output) = match run(&format!("standby,{ASLEEP},5"))? {
        (Some(USAGE), _) => run(&format!("standby,{ASLEEP}"))?,
        ended => ended,
    };
    // Other statuses tell of a disk's faults, as the report does.
    if status == Some(ASLEEP) {
        Ok(Answer::Asleep)
    } else {
        Ok(Answer::Report(serde_json::from_slice(&output)?))
    }
}
