//! What HTTP nodes and buckets share: one runtime, pooled clients, and the limit on silence.

mod body;
mod connections;
mod listener;
pub mod throttle;
pub mod tls;

use std::collections::{BTreeSet, HashMap};
use std::io::Read;
use std::net::IpAddr;
use std::path::Path;
use std::sync::{LazyLock, mpsc};
use std::time::Duration;

use parking_lot::Mutex;
use reqwest::Url;
use tokio::runtime::{Builder, Runtime};

use super::{Error, MAX_OBJECT, Progress, Result};
pub use body::{Parts, fill};
pub use connections::Connections;
pub use listener::accept_connections;
use tls::Trust;

/// Ends a call that its caller gave up long ago. Deadlines that matter are the caller's.
pub const SILENCE: Duration = Duration::from_secs(60);
/// Shorter than a server keeps an idle connection, so that the client is the one to close it.
const POOL_IDLE: Duration = Duration::from_secs(20);

pub fn runtime() -> Result<&'static Runtime> {
    static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let mut builder = Builder::new_multi_thread();
        // The other cores are for coding and disks. Each worker that has nothing to do is still
        // woken to look, several times for every call.
        let workers = (cores / 2).clamp(1, 4);
        builder.worker_threads(workers).thread_name("gfrfs-net").enable_all().build()
    });
    RUNTIME.as_ref().map_err(|error| Error::Io(format!("cannot start network threads: {error}")))
}

/// Waits for `call` from outside the runtime. It runs beside its connection's task, so that the
/// pieces of a body do not each have to wake this thread.
pub fn wait<T: Send + 'static>(
    progress: &Progress,
    call: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    let progress = progress.clone();
    let (sender, answer) = mpsc::sync_channel(1);
    runtime()?
        .spawn(async move { sender.send(limit_silence(SILENCE, &progress, call).await).is_ok() });
    answer.recv().unwrap_or_else(|_| Err(Error::Io("its call panicked".into())))
}

/// Fails `call` once `progress` has stood still for `limit`. Time is counted in steps, so that a
/// pause of this process is not blamed on the peer.
pub async fn limit_silence<T>(
    limit: Duration,
    progress: &Progress,
    call: impl Future<Output = Result<T>>,
) -> Result<T> {
    const STEPS: u32 = 12;
    let mut call = std::pin::pin!(call);
    let mut seen = progress.ticks();
    let mut quiet = 0;
    while quiet < STEPS {
        if let Ok(result) = tokio::time::timeout(limit / STEPS, &mut call).await {
            return result;
        }
        let ticks = progress.ticks();
        quiet = if ticks == seen { quiet + 1 } else { 0 };
        seen = ticks;
    }
    Err(Error::Unreachable(format!("it gave no answer for {} s", limit.as_secs())))
}

/// Whether a client obeys `HTTPS_PROXY` and the like.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Route {
    Direct,
    Proxied,
}

/// The process's client for these settings. It follows no redirect.
pub fn client(trust: &Trust, route: Route) -> Result<reqwest::Client> {
    static CLIENTS: LazyLock<Mutex<HashMap<(Trust, Route), reqwest::Client>>> =
        LazyLock::new(Mutex::default);
    let mut clients = CLIENTS.lock();
    let key = (trust.clone(), route);
    if let Some(client) = clients.get(&key) {
        return Ok(client.clone());
    }
    let client = new_client(trust.client_config()?, route)?;
    Ok(clients.entry(key).or_insert(client).clone())
}

/// Sends a short message. No error tells of `url`, which may be a secret.
pub fn post(url: &str, headers: &[(&'static str, &'static str)], body: String) -> Result<()> {
    let trust = if url.starts_with("https") { Trust::only(None)? } else { Trust::default() };
    let request =
        client(&trust, Route::Proxied)?.post(url).timeout(Duration::from_secs(15)).body(body);
    let request =
        headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
    wait(&Progress::default(), async move {
        let status = request.send().await.map_err(|error| failure(&error.without_url()))?.status();
        if status.is_success() {
            Ok(())
        } else {
            Err(Error::Refused(format!("it answered {status}")))
        }
    })
}

fn new_client(tls: rustls::ClientConfig, route: Route) -> Result<reqwest::Client> {
    let builder = reqwest::Client::builder()
        .tls_backend_preconfigured(tls)
        .redirect(reqwest::redirect::Policy::none())
        .tcp_nodelay(true)
        .tcp_user_timeout(SILENCE)
        .pool_idle_timeout(POOL_IDLE)
        .pool_max_idle_per_host(64);
    let builder = if route == Route::Direct { builder.no_proxy() } else { builder };
    builder.build().map_err(|error| failure(&error))
}

/// An error and its causes, including those that an `io::Error` wraps and does not list.
pub fn causes<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> impl Iterator<Item = &'a (dyn std::error::Error + 'static)> {
    std::iter::successors(Some(error), |error| match error.downcast_ref::<std::io::Error>() {
        Some(error) => error.get_ref().map(|inner| inner as _),
        None => error.source(),
    })
}

/// What a failure below HTTP means for the node.
pub fn failure(error: &(dyn std::error::Error + 'static)) -> Error {
    if let Some(error) = causes(error).find_map(|cause| cause.downcast_ref()) {
        return Error::Denied(tls::explain(error));
    }
    let cause = causes(error).last().unwrap_or(error).to_string();
    Error::Unreachable(format!("it cannot be reached: {}", printable(&cause)))
}

/// What status 413 means for the node.
pub fn too_large() -> Error {
    Error::Refused(format!(
        "a proxy in front of it limits the size of requests (413); allow {} MiB, in nginx with \
         client_max_body_size",
        MAX_OBJECT >> 20
    ))
}

/// A peer's text, made fit for one line of a log.
pub fn printable(text: &str) -> String {
    text.chars().take(500).map(|c| if c.is_control() { ' ' } else { c }).collect()
}

/// A file that a user has written, less its byte-order mark.
pub fn read_small_file(path: &Path, most: u64) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(most + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > most {
        return Err(std::io::Error::other(format!("it is longer than {most} bytes")));
    }
    Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec())
}

/// Warns if `secrets` would cross the network to `url` in the clear.
pub fn warn_if_plain(url: &Url, secrets: &'static str) {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let is_loopback = host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    if url.scheme() == "http" && !is_loopback {
        let risk = format_args!("anyone on the way can read {secrets}");
        warn_once(secrets, format_args!("{url} is plain HTTP, so {risk}; use https://"));
    }
}

/// Logs a warning unless this process has logged one on the same `topic`.
pub fn warn_once(topic: &'static str, warning: std::fmt::Arguments) {
    static GIVEN: Mutex<BTreeSet<&str>> = Mutex::new(BTreeSet::new());
    if GIVEN.lock().insert(topic) {
        log::warn!("{warning}");
    }
}
