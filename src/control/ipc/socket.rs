//! The control socket: one request and then its replies, each a line of JSON.
//!
//! Where the volume's directory can hold no socket, as on exFAT, the socket is an abstract one, and
//! a file in its place has its name. Anyone can reach such a socket, so each end checks the other.

use std::fs::{self, File};
use std::io::ErrorKind::{ConnectionRefused, NotFound};
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::Mode;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::process::{Uid, geteuid};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::process;
use crate::control::api::Answer;
use crate::fuse::mounts::{self, Mount};

/// The writer's socket, in the volume's directory.
pub const WRITER: &str = "control.sock";
/// A process that is at work says so at least this often.
pub const HEARTBEAT: Duration = Duration::from_millis(100);
const SILENCE: Duration = Duration::from_secs(30);
const MAX_LINE: u64 = 1 << 30;
/// What the name of an abstract socket starts with.
const ABSTRACT: &str = "gfrfs-control-";
const BACKLOG: i32 = 4096;

/// The socket of the daemon behind a mount, if that is a reader.
pub fn name_for_reader(mount: &Mount) -> String {
    format!("reader-{}.sock", mount.device.replace(':', "-"))
}

/// The socket of the daemon behind a mount, unless that has been remounted.
pub fn name_for(mount: &Mount) -> String {
    if mount.read_only { name_for_reader(mount) } else { WRITER.into() }
}

/// Each socket in `dir` that a read-only mount of that volume may be listening on.
pub fn reader_names(dir: &Path) -> io::Result<Vec<String>> {
    Ok(mounts::of_volume(dir)?.iter().map(name_for_reader).collect())
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Working {
        done: u64,
        total: u64,
    },
    /// The process is closing the volume. Any request but `AwaitExit` has to be made anew.
    Closing,
    Finished(Result<Answer, String>),
}

/// A socket's path has room for only 107 bytes, so it is reached through a descriptor.
fn short_path(dir: &File, name: &str) -> PathBuf {
    format!("/proc/self/fd/{}/{name}", dir.as_raw_fd()).into()
}

/// Removes its socket when dropped.
pub struct Bound {
    dir: File,
    name: String,
    /// The owner of the volume's directory.
    pub owner: Uid,
}

impl Drop for Bound {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_file(short_path(&self.dir, &self.name)) {
            log::debug!("cannot remove {}: {error}", self.name);
        }
    }
}

fn new_socket() -> io::Result<OwnedFd> {
    Ok(rustix::net::socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::CLOEXEC,
        None,
    )?)
}

/// The start of the file at `path`, if that is a plain one.
fn read_name(path: &Path) -> io::Result<Option<Vec<u8>>> {
    if !path.symlink_metadata()?.is_file() {
        return Ok(None);
    }
    let mut name = Vec::new();
    File::open(path)?.take(100).read_to_end(&mut name)?;
    Ok(Some(name))
}

/// Removes a socket, or the file that stands for one. Some filesystems make an empty file when
/// they are asked for a socket.
fn clear(path: &Path) -> io::Result<()> {
    let Ok(found) = path.symlink_metadata() else { return Ok(()) };
    let is_ours = |name: Vec<u8>| name.is_empty() || name.starts_with(ABSTRACT.as_bytes());
    if found.file_type().is_socket() || read_name(path)?.is_some_and(is_ours) {
        fs::remove_file(path)?;
    }
    Ok(())
}

fn bind_in_directory(path: &Path) -> io::Result<OwnedFd> {
    let socket = new_socket()?;
    // Its file is made with this mode.
    rustix::fs::fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
    rustix::net::bind(&socket, &SocketAddrUnix::new(path)?)?;
    Ok(socket)
}

fn bind_abstract(path: &Path) -> io::Result<OwnedFd> {
    // Nobody can guess the name, and so take it first.
    let random = getrandom::u64().map_err(|error| io::Error::other(error.to_string()))?;
    let name = format!("{ABSTRACT}{random:016x}");
    let socket = new_socket()?;
    rustix::net::bind(&socket, &SocketAddrUnix::new_abstract_name(name.as_bytes())?)?;
    clear(path)?;
    File::create_new(path)?.write_all(name.as_bytes())?;
    Ok(socket)
}

/// Listens in place of any socket that a dead process has left.
pub fn listen(dir: &Path, name: &str) -> io::Result<(UnixListener, Bound)> {
    let dir = File::open(dir)?;
    let path = short_path(&dir, name);
    let owner = dir.metadata()?.uid();
    clear(&path)?;
    let socket = bind_in_directory(&path).or_else(|error| {
        log::debug!("cannot make {name} a socket, so it names an abstract one: {error}");
        bind_abstract(&path)
    })?;
    let bound = Bound { dir, name: name.into(), owner: Uid::from_raw(owner) };
    // A socket that is root's alone would lock the volume's owner out, even once root has gone.
    if geteuid().is_root()
        && path.symlink_metadata()?.uid() != owner
        && let Err(error) = std::os::unix::fs::lchown(&path, Some(owner), None)
    {
        log::debug!("cannot give {name} to the volume's owner: {error}");
    }
    rustix::net::listen(&socket, BACKLOG)?;
    Ok((socket.into(), bound))
}

fn peer_of(stream: &UnixStream) -> io::Result<(Uid, u32)> {
    let mut peer = libc::ucred { pid: 0, uid: 0, gid: 0 };
    let mut len = size_of::<libc::ucred>() as libc::socklen_t;
    // SAFETY: the pointers are to a live ucred and its length. rustix's wrapper cannot hold
    // the pid 0 that stands for a process in another namespace.
    let result = unsafe {
        libc::getsockopt(
            stream.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERCRED,
            (&raw mut peer).cast(),
            &mut len,
        )
    };
    if result == 0 {
        Ok((Uid::from_raw(peer.uid), peer.pid as u32))
    } else {
        Err(io::Error::last_os_error())
    }
}

fn connect(dir: &Path, name: &str) -> io::Result<Connection> {
    let dir = File::open(dir)?;
    let path = short_path(&dir, name);
    let stream = UnixStream::from(new_socket()?);
    // This bounds the wait for a listener whose queue is full.
    stream.set_write_timeout(Some(SILENCE))?;
    let Some(name) = read_name(&path)?.filter(|name| name.starts_with(ABSTRACT.as_bytes())) else {
        rustix::net::connect(&stream, &SocketAddrUnix::new(path)?)?;
        return Connection::new(stream);
    };
    rustix::net::connect(&stream, &SocketAddrUnix::new_abstract_name(&name)?)?;
    let connection = Connection::new(stream)?;
    let (listener, _) = connection.peer();
    let owner = Uid::from_raw(dir.metadata()?.uid());
    if ![Uid::ROOT, owner, geteuid()].contains(&listener) {
        // Someone has taken the name that a dead process left.
        Err(ConnectionRefused.into())
    } else if ![Uid::ROOT, owner, listener].contains(&geteuid()) {
        Err(io::ErrorKind::PermissionDenied.into())
    } else {
        Ok(connection)
    }
}

/// The most that is read at once.
const CHUNK: usize = 4096;

pub struct Connection {
    stream: UnixStream,
    /// What has been received of the next message. Messages are wiped, since one may hold the key of a slot.
    received: Zeroizing<Vec<u8>>,
    peer: (Uid, u32),
}

impl Connection {
    pub fn new(stream: UnixStream) -> io::Result<Connection> {
        stream.set_read_timeout(Some(2 * HEARTBEAT))?;
        stream.set_write_timeout(Some(SILENCE))?;
        Ok(Connection {
            peer: peer_of(&stream)?,
            stream,
            received: Zeroizing::new(Vec::with_capacity(2 * CHUNK)),
        })
    }

    /// `None` if nobody listens.
    pub fn open(dir: &Path, name: &str) -> io::Result<Option<Connection>> {
        match connect(dir, name) {
            Err(error) if matches!(error.kind(), NotFound | ConnectionRefused) => Ok(None),
            connection => connection.map(Some),
        }
    }

    /// The user and the process at the other end.
    pub fn peer(&self) -> (Uid, u32) {
        self.peer
    }

    /// Whether the other end will never answer, although its socket is open.
    pub fn is_dying(&self) -> bool {
        process::is_dying(self.peer.1)
    }

    pub fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let mut line = Zeroizing::new(Vec::with_capacity(CHUNK));
        serde_json::to_writer(&mut *line, message)?;
        line.push(b'\n');
        self.stream.write_all(&line)
    }

    /// Reads bytes that are no message. Both of these give `WouldBlock` after a while.
    pub(super) fn read_some(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = self.received.as_slice().read(out)?;
        self.received.drain(..len);
        if len > 0 { Ok(len) } else { self.stream.read(out) }
    }

    pub(super) fn write_some(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.set_write_timeout(Some(2 * HEARTBEAT))?;
        let written = self.stream.write(bytes);
        self.stream.set_write_timeout(Some(SILENCE)).and(written)
    }

    /// Has the other end read the end of the stream, and waits for as long as it takes to answer or to leave.
    pub fn end_writing(&mut self) {
        let ended = self.stream.shutdown(std::net::Shutdown::Write);
        if let Err(error) = ended.and_then(|()| self.stream.set_read_timeout(None)) {
            log::debug!("the other end has left already: {error}");
        }
    }

    pub fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let began = Instant::now();
        let mut searched = 0;
        let mut dying = false;
        let mut chunk = Zeroizing::new([0; CHUNK]);
        loop {
            if let Some(end) = self.received[searched..].iter().position(|&byte| byte == b'\n') {
                let message = serde_json::from_slice(&self.received[..searched + end]);
                self.received.drain(..=searched + end);
                return Ok(message?);
            }
            searched = self.received.len();
            match self.stream.read(&mut *chunk) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(_) if searched as u64 > MAX_LINE => {
                    return Err(io::Error::other("a message is too long"));
                }
                Ok(len) => self.received.extend(&chunk[..len]),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
                // It was dying before this read, so all that it sent has been read.
                Err(_) if dying => return Err(io::ErrorKind::ConnectionReset.into()),
                Err(_) if began.elapsed() > SILENCE => {
                    return Err(io::Error::other(format!(
                        "it has been silent for {} s, and may be stopped",
                        SILENCE.as_secs()
                    )));
                }
                Err(_) => dying = self.is_dying(),
            }
        }
    }
}
