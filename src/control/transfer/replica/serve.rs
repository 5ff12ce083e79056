//! `receive --serve`. A sender can name one place, learn which snapshots are there, and add more.

use std::io::{self, BufRead, BufReader, Read};

use anyhow::{Context, Result, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::lines::{self, Hello, VERSION};
use crate::control::api::{ReplicaRequest, escape_name};
use crate::control::client::Client;
use crate::control::messages::explain;
use crate::control::stream::Receiving;
use crate::control::transfer::held::Held;
use crate::fs::{Keep, Offer, path_names};

/// For how long a sender may send nothing.
const SILENCE: Timespec = Timespec { tv_sec: 900, tv_nsec: 0 };

struct Input;

impl Read for Input {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let stdin = io::stdin();
        if poll(&mut [PollFd::new(&stdin, PollFlags::IN)], Some(&SILENCE))? == 0 {
            return Err(io::Error::other("the sender has been silent for 15 minutes"));
        }
        Ok(rustix::io::read(&stdin, out)?)
    }
}

fn answer(value: impl serde::Serialize) -> Result<()> {
    Ok(lines::write(&mut io::stdout(), &Ok::<_, String>(value))?)
}

fn converse(client: Result<Client>, under: &[u8], keep: Option<Keep>) -> Result<()> {
    let mut input = BufReader::new(Input);
    let hello: Hello = lines::read(&mut input)?
        .context("no sender has spoken; this is the far end of `gfrfs replicate`")?;
    ensure!(
        hello.version == VERSION,
        "the sender speaks version {}, and the target {VERSION}",
        hello.version
    );
    ensure!(hello.into.len() < libc::PATH_MAX as usize, "the path is too long");
    ensure!(
        path_names(&hello.into)?.starts_with(&path_names(under)?),
        "this sender may write only under \"{}\". Give --into a path that starts with that",
        escape_name(under)
    );
    let how = Receiving { keep, is_resumable: true };
    Held::for_writing(&client?, |held| {
        answer(held.ask::<Offer>(&hello.into, ReplicaRequest::Offer)?)?;
        while !input.fill_buf()?.is_empty() {
            answer(held.receive(&hello.into, &how, &mut input)?)?;
        }
        Ok(())
    })
}

/// Serves one sender on standard input and output. Says whether all went well; if not, the sender has been told why.
pub fn serve(client: Result<Client>, under: &[u8], keep: Option<Keep>) -> Result<bool> {
    let Err(error) = converse(client, under, keep) else { return Ok(true) };
    lines::write(&mut io::stdout(), &Err::<(), _>(explain(&error)))
        .map(|()| false)
        .map_err(|_| error)
}
