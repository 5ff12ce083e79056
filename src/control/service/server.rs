//! Answering on the control socket, for as long as this process has the volume locked.

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};

use parking_lot::{Condvar, Mutex, RwLock};
use rustix::process::{Uid, geteuid};

use super::executor::Executor;
use super::import::Importer;
use crate::control::api::import::{Outcomes, read_message, write_message};
use crate::control::api::{Answer, Request};
use crate::control::ipc::{Bound, Connection, HEARTBEAT, Raw, Reply, socket};
use crate::control::messages::explain;
use crate::jobs::Report;

pub struct Server {
    shared: Arc<ServerState>,
    _bound: Bound,
}

struct ServerState {
    executor: Arc<Executor>,
    /// Of the volume's directory.
    owner: Uid,
    closing: AtomicBool,
    /// ServerState by each request that is running, and by each client that awaits the exit.
    working: RwLock<()>,
    awaiting: RwLock<()>,
    outcome: Mutex<Option<Result<Answer, String>>>,
    ended: Condvar,
}

impl Server {
    pub fn start(executor: Arc<Executor>, name: &str) -> io::Result<Server> {
        let (listener, bound) = socket::listen(&executor.volume.dir, name)?;
        let (closing, working, awaiting, outcome, ended) = Default::default();
        let owner = bound.owner;
        let shared =
            Arc::new(ServerState { executor, owner, closing, working, awaiting, outcome, ended });
        let server = Server { shared: shared.clone(), _bound: bound };
        std::thread::Builder::new().name("gfrfs-control".into()).spawn(move || {
            for stream in listener.incoming() {
                if let Err(error) = stream.and_then(Connection::new).and_then(|c| shared.take(c)) {
                    log::warn!("cannot take a control connection: {error}");
                    std::thread::sleep(10 * HEARTBEAT);
                }
            }
        })?;
        Ok(server)
    }

    /// Turns new requests away, and waits for those that are running to stop.
    pub fn drain(&self) {
        self.shared.closing.store(true, Ordering::SeqCst);
        drop(self.shared.working.write());
    }

    /// Tells those who await the exit how it went.
    pub fn finish(self, outcome: &anyhow::Result<()>) {
        *self.shared.outcome.lock() =
            Some(outcome.as_ref().map(|()| Answer::Done).map_err(explain));
        self.shared.ended.notify_all();
        drop(self.shared.awaiting.write());
    }
}

impl ServerState {
    fn is_closing(&self) -> bool {
        self.closing.load(Ordering::SeqCst)
    }

    /// Serves a connection on a thread of its own, if it is from root, this user or the volume's owner.
    fn take(self: &Arc<Self>, connection: Connection) -> io::Result<()> {
        let shared = self.clone();
        let (user, _) = connection.peer();
        if [Uid::ROOT, geteuid(), self.owner].contains(&user) {
            std::thread::Builder::new().spawn(move || {
                if let Err(error) = shared.serve(connection) {
                    log::debug!("a control connection ended early: {error}");
                }
            })?;
        }
        Ok(())
    }

    fn serve(&self, mut connection: Connection) -> io::Result<()> {
        let (user, pid) = connection.peer();
        let request: Request = connection.receive()?;
        if request.is_privileged() && !user.is_root() && user != geteuid() {
            let refusal =
                "another user holds the volume; run this as that user, or once that is over";
            return connection.send(&Reply::Finished(Err(refusal.into())));
        }
        if matches!(request, Request::AwaitExit) {
            return self.await_exit(connection);
        }
        let _working = self.working.read();
        // A daemon that waits for nodes before it can exit must still say which.
        if self.is_closing() && !matches!(request, Request::Status | Request::OfferKey(_)) {
            return connection.send(&Reply::Closing);
        }
        match request {
            Request::Send(path, start) => self.stream(connection, |raw| {
                let sent = self.executor.send(&path, start, &mut |frame| {
                    Ok(raw.write_all(&[1]).and_then(|()| raw.write_all(frame.bytes()))?)
                });
                raw.write_all(&[0]).map(|()| sent.map(|()| Answer::Done))
            }),
            Request::Receive(path, how) => self.stream(connection, |raw| {
                Ok(self.executor.receive(&path, &how, raw).map(Answer::Received))
            }),
            Request::Import => self.stream(connection, |raw| {
                let mut importer = Importer::new(self.executor.clone());
                loop {
                    let outcomes: Outcomes =
                        importer.run(read_message(raw)?).map_err(|error| explain(&error));
                    write_message(raw, &outcomes)?;
                }
            }),
            request => self.answer(connection, request, pid),
        }
    }

    /// Tells of its progress until it has the answer.
    fn answer(&self, mut connection: Connection, request: Request, pid: u32) -> io::Result<()> {
        let progress = Mutex::new((0, 0));
        let abandoned = AtomicBool::new(false);
        let (sender, result) = mpsc::channel();
        std::thread::scope(|scope| {
            std::thread::Builder::new().spawn_scoped(scope, || {
                let mut report = |done, total| {
                    *progress.lock() = (done, total);
                    !self.is_closing() && !abandoned.load(Ordering::Relaxed)
                };
                let result = self.execute(request, pid, &mut report);
                sender.send(result.map_err(|error| explain(&error))).is_ok()
            })?;
            loop {
                if let Ok(result) = result.recv_timeout(HEARTBEAT) {
                    return connection.send(&Reply::Finished(result));
                }
                let (done, total) = *progress.lock();
                connection
                    .send(&Reply::Working { done, total })
                    .inspect_err(|_| abandoned.store(true, Ordering::Relaxed))?;
            }
        })
    }

    fn execute(&self, request: Request, asker: u32, report: Report) -> anyhow::Result<Answer> {
        let kernel = self.executor.kernel.lock().clone();
        if let Some(kernel) = kernel
            && matches!(request, Request::Flush)
        {
            kernel.await_mapped_pages(asker)?;
        }
        // A reader must not answer from before what another command has just done. Only reports on the nodes cannot wait for that.
        if request.only_reads()
            && !matches!(request, Request::Status | Request::IoStats)
            && let Err(error) = self.executor.open.refresh()
        {
            log::warn!("this mount cannot catch up, so it answers from what it has: {error}");
        }
        self.executor.execute(request, report)
    }

    /// Hands the connection to `work`, which speaks a protocol of its own.
    fn stream(
        &self,
        mut connection: Connection,
        work: impl FnOnce(&mut Raw) -> io::Result<anyhow::Result<Answer>>,
    ) -> io::Result<()> {
        connection.send(&Reply::Finished(Ok(Answer::Done)))?;
        let result =
            work(&mut Raw { connection: &mut connection, goes_on: &|| !self.is_closing() })?;
        connection.send(&Reply::Finished(result.map_err(|error| explain(&error))))
    }

    fn await_exit(&self, mut connection: Connection) -> io::Result<()> {
        let _awaiting = self.awaiting.read();
        loop {
            connection.send(&if self.is_closing() {
                Reply::Closing
            } else {
                Reply::Working { done: 0, total: 0 }
            })?;
            let mut outcome = self.outcome.lock();
            self.ended.wait_while_for(&mut outcome, |outcome| outcome.is_none(), HEARTBEAT);
            if let Some(outcome) = outcome.clone() {
                return connection.send(&Reply::Finished(outcome));
            }
        }
    }
}
