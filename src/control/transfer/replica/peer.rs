//! The target, as the process that leads to it.

use std::io::{BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use serde::de::DeserializeOwned;

use super::lines::{self, Hello, VERSION};
use crate::control::api::shell_word;
use crate::control::volume::Volume;

/// Under a rate, bytes go in pieces that take about this long.
const PIECE: Duration = Duration::from_millis(50);

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Address {
    Local(PathBuf),
    Remote { host: String, volume: String },
}

impl Address {
    /// As with rsync, a colon before any slash ends a host. An IPv6 address stands in brackets.
    pub fn parse(text: &str) -> Result<Address, String> {
        let before_slash = text.split('/').next().unwrap_or(text);
        let from = before_slash.find("]:").unwrap_or(0);
        let Some(colon) = before_slash[from..].find(':').map(|at| from + at) else {
            return Ok(Address::Local(text.into()));
        };
        let (host, volume) = (text[..colon].replace(['[', ']'], ""), &text[colon + 1..]);
        let is_odd = |c: char| c.is_whitespace() || c.is_control();
        if host.is_empty() || host.starts_with('-') || host.contains(is_odd) || volume.is_empty() {
            return Err("give a volume's directory, or [USER@]HOST:VOLUME".into());
        }
        Ok(Address::Remote { host, volume: volume.into() })
    }

    /// The same whether a local volume is named by its directory or its mount point, while it is there.
    pub fn name(&self) -> String {
        match self {
            Address::Remote { host, volume } if host.contains(':') => {
                let (user, host) = host.split_at(host.rfind('@').map_or(0, |at| at + 1));
                format!("{user}[{host}]:{volume}")
            }
            Address::Remote { host, volume } => format!("{host}:{volume}"),
            Address::Local(path) => {
                let found =
                    Volume::find(path).map(|it| it.dir).or_else(|_| std::path::absolute(path));
                found.as_deref().unwrap_or(path).to_string_lossy().into_owned()
            }
        }
    }

    pub fn is(&self, dir: &Path) -> bool {
        matches!(self, Address::Local(path) if Volume::find(path).is_ok_and(|it| it.dir == dir))
    }

    fn command(&self, rsh: &[String]) -> Result<Command> {
        let words = ["receive", "--serve", "--"];
        Ok(match self {
            Address::Local(path) => {
                let mut command = Command::new(std::env::current_exe()?);
                command.args(words).arg(path);
                command
            }
            Address::Remote { host, volume } => {
                let (program, options) = rsh.split_first().context("--rsh names no command")?;
                let mut command = Command::new(program);
                // ssh joins its arguments, and gives them to a shell.
                command.args(options).args([host, "gfrfs"]).args(words).arg(shell_word(volume));
                command
            }
        })
    }
}

pub struct Peer {
    child: Child,
    input: Option<ChildStdin>,
    output: BufReader<ChildStdout>,
    /// Bytes a second, and when the next may go.
    rate: Option<(u64, Instant)>,
    pub bytes_sent: u64,
    /// Whether it has stopped reading, so that its answer says why.
    pub has_hung_up: bool,
}

impl Peer {
    pub fn start(
        address: &Address,
        rsh: &[String],
        into: &[u8],
        rate: Option<u64>,
    ) -> Result<Peer> {
        let mut command = address.command(rsh)?;
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child = child.with_context(|| format!("cannot run {:?}", command.get_program()))?;
        let (input, output) =
            (child.stdin.take(), child.stdout.take().context("it has no output")?);
        // A pipe's usual 64 KiB would have the two ends take turns.
        if let Some(Err(error)) =
            input.as_ref().map(|pipe| rustix::pipe::fcntl_setpipe_size(pipe, 1 << 20))
        {
            log::debug!("the pipe stays small: {error}");
        }
        let rate = rate.map(|rate| (rate, Instant::now()));
        let mut peer = Peer {
            child,
            input,
            output: BufReader::new(output),
            rate,
            bytes_sent: 0,
            has_hung_up: false,
        };
        let mut hello = Vec::new();
        lines::write(&mut hello, &Hello { version: VERSION, into: into.into() })?;
        if let Err(error) = peer.write(&hello) {
            log::debug!("the target has not read a word: {error}");
        }
        Ok(peer)
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let piece =
            self.rate.map_or(usize::MAX, |(rate, _)| (rate as f64 * PIECE.as_secs_f64()) as usize);
        for piece in bytes.chunks(piece.max(1)) {
            if let Some((rate, due)) = &mut self.rate {
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                // Time that was lost is not made up for.
                *due = (*due + Duration::from_secs_f64(piece.len() as f64 / *rate as f64))
                    .max(Instant::now());
            }
            let written = self.input.as_mut().context("the target has left")?.write_all(piece);
            self.has_hung_up = written.is_err();
            written?;
            self.bytes_sent += piece.len() as u64;
        }
        Ok(())
    }

    pub fn answer<T: DeserializeOwned>(&mut self) -> Result<T> {
        match lines::read::<Result<T, String>>(&mut self.output)? {
            Some(answer) => {
                answer.map_err(|why| anyhow!("the target says: {}", why.replace('\n', "; ")))
            }
            None => Err(anyhow!("the connection to the target has ended ({})", self.wait()?)),
        }
    }

    fn wait(&mut self) -> Result<std::process::ExitStatus> {
        self.input = None;
        Ok(self.child.wait()?)
    }

    /// Waits until the target has closed its volume.
    pub fn finish(mut self) -> Result<()> {
        self.input = None;
        if let Some(Err(why)) = lines::read::<Result<(), String>>(&mut self.output)? {
            return Err(anyhow!("the target says: {why}"));
        }
        let status = self.wait()?;
        ensure!(status.success(), "the connection to the target has failed ({status})");
        Ok(())
    }
}

impl Drop for Peer {
    /// The end of its input makes it keep what it has, and leave.
    fn drop(&mut self) {
        self.input = None;
        let began = Instant::now();
        while matches!(self.child.try_wait(), Ok(None)) && began.elapsed() < Duration::from_secs(30)
        {
            std::thread::sleep(Duration::from_millis(10));
        }
        if let Err(error) = self.child.kill().and_then(|()| self.child.wait()) {
            log::warn!("the command that leads to the target cannot be ended: {error}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_colon_before_any_slash_ends_a_host() {
        for text in ["me@box:/srv/a:b", "me@[::1]:vol", "box:a b"] {
            let address = Address::parse(text).unwrap();
            assert!(matches!(address, Address::Remote { .. }) && address.name() == text, "{text}");
        }
        assert_eq!(Address::parse("./a:b"), Ok(Address::Local("./a:b".into())));
        for text in ["-oProxyCommand=x:vol", ":vol", "box:", "a b:vol"] {
            assert!(Address::parse(text).is_err(), "{text}");
        }
    }
}
