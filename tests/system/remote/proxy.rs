//! A TCP proxy that counts bytes, can slow them, and can tamper with a connection's first request.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub enum Fate {
    Pass,
    /// The server does it, and the client never hears.
    LoseAnswer,
    /// The server never sees it, and the client gets this status and body.
    Answer(u16, &'static str),
    /// The same with status 429, and so many seconds to wait.
    RetryAfter(u32),
}

/// Sees the head of a request. It may change it, and take its time.
type Hook = dyn Fn(&mut String) -> Fate + Send + Sync;

#[derive(Default)]
struct Shared {
    /// In both directions, by the client's address.
    bytes: Mutex<HashMap<IpAddr, u64>>,
    /// Bytes a second for each connection, or 0.
    rate: AtomicU64,
    hook: Mutex<Option<Arc<Hook>>>,
}

pub struct Proxy {
    pub url: String,
    listener: TcpListener,
    shared: Arc<Shared>,
}

impl Shared {
    fn pump(&self, client: IpAddr, mut from: &TcpStream, mut to: &TcpStream) -> io::Result<()> {
        let mut buffer = vec![0; 16 << 10];
        while let Ok(len @ 1..) = from.read(&mut buffer) {
            *self.bytes.lock().unwrap().entry(client).or_default() += len as u64;
            let pause = (len as u64 * 1_000_000).checked_div(self.rate.load(Ordering::Relaxed));
            std::thread::sleep(Duration::from_micros(pause.unwrap_or(0)));
            to.write_all(&buffer[..len])?;
        }
        to.shutdown(Shutdown::Write)
    }

    fn serve(&self, mut client: &TcpStream, target: SocketAddr) -> io::Result<()> {
        let (mut head, mut fate) = (String::new(), Fate::Pass);
        let hook = self.hook.lock().unwrap().clone();
        if let Some(hook) = hook {
            while !head.ends_with("\r\n\r\n") {
                let mut byte = [0];
                client.read_exact(&mut byte)?;
                head.push(byte[0].into());
            }
            fate = hook(&mut head);
        }
        let answer = match fate {
            Fate::Answer(status, body) => Some((status, String::new(), body)),
            Fate::RetryAfter(seconds) => Some((429, format!("Retry-After: {seconds}\r\n"), "")),
            Fate::Pass | Fate::LoseAnswer => None,
        };
        if let Some((status, header, body)) = answer {
            let len = body.len();
            write!(
                client,
                "HTTP/1.1 {status} No\r\n{header}Connection: close\r\nContent-Length: {len}\r\n\r\n{body}"
            )?;
            return io::copy(&mut client, &mut io::sink()).map(drop);
        }
        let (server, origin) = (TcpStream::connect(target)?, client.peer_addr()?.ip());
        server.set_nodelay(true).and(client.set_nodelay(true))?;
        (&server).write_all(head.as_bytes())?;
        std::thread::scope(|scope| {
            scope.spawn(|| self.pump(origin, client, &server));
            match fate {
                Fate::LoseAnswer => {
                    (&server).read(&mut [0]).and_then(|_| client.shutdown(Shutdown::Both))
                }
                _ => self.pump(origin, &server, client),
            }
        })
    }
}

impl Proxy {
    /// Listens on `ip`, for the server at the `http://` URL `target`.
    pub fn new(ip: &str, target: &str) -> Proxy {
        let target: SocketAddr = target.strip_prefix("http://").unwrap().parse().unwrap();
        let (listener, shared) = (TcpListener::bind((ip, 0)).unwrap(), Arc::<Shared>::default());
        let (accepting, theirs) = (listener.try_clone().unwrap(), shared.clone());
        std::thread::spawn(move || {
            while let Ok((client, _)) = accepting.accept() {
                let shared = theirs.clone();
                // A connection that breaks here breaks for its client too, which is the report.
                std::thread::spawn(move || shared.serve(&client, target));
            }
        });
        Proxy { url: format!("http://{}", listener.local_addr().unwrap()), listener, shared }
    }

    /// The bytes that each client has moved since the last call.
    pub fn take_counts(&self) -> HashMap<IpAddr, u64> {
        std::mem::take(&mut self.shared.bytes.lock().unwrap())
    }

    pub fn limit(&self, bytes_a_second: u64) {
        self.shared.rate.store(bytes_a_second, Ordering::Relaxed);
    }

    pub fn hook(&self, hook: impl Fn(&mut String) -> Fate + Send + Sync + 'static) {
        *self.shared.hook.lock().unwrap() = Some(Arc::new(hook));
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        // This fails the waiting accept, which ends its thread.
        rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Both).unwrap();
    }
}
