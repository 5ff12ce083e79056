//! A volume that stays open for many requests and streams, in its daemon or in this process.

use std::io::{Read, Write};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};

use crate::control::api::import::{ImportOp, Outcome, Outcomes, read_message, write_message};
use crate::control::api::{Answer, FromAnswer, Received, ReplicaRequest, Request};
use crate::control::client::Client;
use crate::control::ipc::{Connection, Raw, Reply, ask, socket};
use crate::control::service::{Executor, Importer};
use crate::control::stream::{Frame, Receiving, Sink};
use crate::tree::Position;

const GONE: &str = "the volume has been unmounted meanwhile";

pub struct Held<'a> {
    client: &'a Client,
    /// `None` if a daemon has it.
    own: Option<Arc<Executor>>,
}

/// What a daemon says at the start of a stream, and at its end.
fn reply(connection: &mut Connection) -> Result<Answer> {
    loop {
        match connection.receive().context(
            "the volume's daemon did not finish; see `gfrfs status`. If it is of an earlier release, mount the volume again",
        )? {
            Reply::Working { .. } => {}
            Reply::Closing => bail!(GONE),
            Reply::Finished(result) => return result.map_err(|why| anyhow!(why)),
        }
    }
}

/// One thread's way to the volume, in an import.
pub enum Session {
    Own(Importer),
    Daemon(Connection),
}

impl Session {
    pub fn call(&mut self, ops: Vec<ImportOp>) -> Result<Vec<Outcome>> {
        match self {
            _ if ops.is_empty() => Ok(Vec::new()),
            Session::Own(importer) => importer.run(ops),
            Session::Daemon(connection) => {
                let raw = &mut Raw { connection, goes_on: &|| true };
                let outcomes =
                    write_message(raw, &ops).and_then(|()| read_message::<Outcomes>(raw));
                outcomes
                    .context("the volume's daemon has ended; run the same command again")?
                    .map_err(|why| anyhow!(why))
            }
        }
    }

    pub fn ask(&mut self, op: ImportOp) -> Result<Outcome> {
        self.call(vec![op])?.pop().context("the volume's daemon gave no answer")
    }
}

impl Held<'_> {
    pub fn session(&self) -> Result<Session> {
        match &self.own {
            Some(executor) => Ok(Session::Own(Importer::new(executor.clone()))),
            None => self.begin(&Request::Import).map(Session::Daemon),
        }
    }

    pub fn for_writing<T>(client: &Client, work: impl FnOnce(&Held) -> Result<T>) -> Result<T> {
        client.hold(|own| work(&Held { client, own }))
    }

    /// Without a daemon, it changes nothing on the nodes.
    pub fn for_reading<T>(client: &Client, work: impl FnOnce(&Held) -> Result<T>) -> Result<T> {
        work(&Held { client, own: client.reader_unless_mounted()? })
    }

    pub fn ask<T: FromAnswer>(&self, path: &[u8], request: ReplicaRequest) -> Result<T> {
        let request = Request::InDataset(path.into(), Request::Replica(request).into());
        T::from_answer(match &self.own {
            Some(executor) => executor.execute(request, &mut |_, _| true)?,
            None => ask(&self.client.volume.dir, socket::WRITER, &request)?.context(GONE)?,
        })
    }

    fn begin(&self, request: &Request) -> Result<Connection> {
        let mut connection =
            Connection::open(&self.client.volume.dir, socket::WRITER)?.context(GONE)?;
        connection.send(request)?;
        reply(&mut connection).map(|_| connection)
    }

    pub fn send(&self, path: &[u8], start: Position, sink: Sink) -> Result<()> {
        if let Some(executor) = &self.own {
            return executor.send(path, start, sink);
        }
        let connection = &mut self.begin(&Request::Send(path.into(), start))?;
        // A byte before each frame says that it is one. The reply follows the last.
        let mut more = [0];
        let mut raw = Raw { connection, goes_on: &|| true };
        while raw.read_exact(&mut more).is_ok() && more == [1] {
            sink(
                &Frame::read(&mut raw)
                    .context("the volume's daemon did not finish; see `gfrfs status`")?,
            )?;
        }
        reply(connection).map(drop)
    }

    /// It reads no further than the end of one stream.
    pub fn receive(&self, path: &[u8], how: &Receiving, input: &mut dyn Read) -> Result<Received> {
        if let Some(executor) = &self.own {
            return executor.receive(path, how, input);
        }
        let connection = &mut self.begin(&Request::Receive(path.into(), how.clone()))?;
        let mut raw = Raw { connection, goes_on: &|| true };
        let relayed = loop {
            match Frame::read(input) {
                // A daemon that stops reading says why.
                Ok(frame) if raw.write_all(frame.bytes()).is_ok() && !frame.is_last() => {}
                result => break result,
            }
        };
        connection.end_writing();
        let answer = reply(connection);
        relayed?;
        Received::from_answer(answer?)
    }
}
