//! A child process that fails the kernel's requests if the daemon dies while a thread waits for one.
//!
//! Such a thread cannot be killed, and keeps the connection open, so the daemon would never end. The
//! child shares the daemon's memory, which makes it as cheap as a thread. So it takes no lock and
//! allocates nothing: it only makes system calls.

use std::ffi::{c_int, c_void};
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::OnceLock;

use rustix::io::Errno;
use rustix::process::{Pid, Signal};

const STACK: usize = 64 << 10;
/// The kernel hands no request to a reader that lacks room for the largest.
const BUFFER: usize = 2 << 20;

/// A pipe that reads as ended once the daemon's own descriptors have been closed.
pub(super) fn exit_pipe() -> io::Result<BorrowedFd<'static>> {
    static PIPE: OnceLock<(PipeReader, PipeWriter)> = OnceLock::new();
    let (reader, _) = match PIPE.get() {
        Some(pipe) => pipe,
        None => io::pipe().map(|pipe| PIPE.get_or_init(|| pipe))?,
    };
    Ok(reader.as_fd())
}

/// The start of a message to the kernel: a reply, or with no request, a notification.
pub(super) fn header(len: u32, code: i32, request: u64) -> [u8; 16] {
    let mut header = [0; 16];
    header[..4].copy_from_slice(&len.to_ne_bytes());
    header[4..8].copy_from_slice(&code.to_ne_bytes());
    header[8..].copy_from_slice(&request.to_ne_bytes());
    header
}

struct Task<'a> {
    daemon: Pid,
    exit_pipe: BorrowedFd<'a>,
    connection: BorrowedFd<'a>,
    buffer: Vec<u8>,
}

extern "C" fn run(task: *mut c_void) -> c_int {
    // SAFETY: `with_watchdog` leaves the task alone until this process has ended.
    let Task { daemon, exit_pipe, connection, buffer } = unsafe { &mut *task.cast::<Task>() };
    // The child must end with the thread that it watches.
    let is_tied = rustix::process::set_parent_process_death_signal(Some(Signal::KILL)).is_ok()
        && rustix::process::getppid() == Some(*daemon);
    if !is_tied || rustix::io::read(*exit_pipe, &mut [0]) != Ok(0) {
        return 1;
    }
    loop {
        match rustix::io::read(*connection, buffer.spare_capacity_mut()) {
            Ok((bytes, _)) => {
                let request = bytes.get(8..).and_then(<[u8]>::first_chunk);
                let request = request.map_or(0, |bytes| u64::from_ne_bytes(*bytes));
                // Some requests take no reply.
                rustix::io::write(*connection, &header(16, -libc::ENOTCONN, request)).ok();
            }
            Err(Errno::NOENT | Errno::INTR | Errno::AGAIN) => {}
            Err(_) => return 0,
        }
    }
}

/// Runs `work` on this thread, which must have a descriptor table of its own, without the other end
/// of the `exit_pipe`. The thread takes no signals from then on.
pub(super) fn with_watchdog<T>(
    exit_pipe: BorrowedFd,
    connection: BorrowedFd,
    work: impl FnOnce() -> T,
) -> io::Result<T> {
    let daemon = rustix::process::getpid();
    let mut task = Task { daemon, exit_pipe, connection, buffer: Vec::with_capacity(BUFFER) };
    let mut stack = Vec::<u128>::with_capacity(STACK / size_of::<u128>());
    // SAFETY: the set is filled before it is used. The child runs no signal handler, and its stack and
    // its task outlive it: a panic aborts the daemon, and otherwise the child is awaited below.
    let child = unsafe {
        let mut all = std::mem::zeroed();
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_BLOCK, &all, std::ptr::null_mut());
        let top = stack.spare_capacity_mut().as_mut_ptr_range().end;
        libc::clone(run, top.cast(), libc::CLONE_VM | libc::CLONE_FILES, (&raw mut task).cast())
    };
    if child == -1 {
        return Err(io::Error::last_os_error());
    }
    let outcome = work();
    // SAFETY: the child has not been awaited, so the number is still its own.
    unsafe {
        libc::kill(child, libc::SIGKILL);
        libc::waitpid(child, std::ptr::null_mut(), libc::__WALL);
    }
    Ok(outcome)
}
