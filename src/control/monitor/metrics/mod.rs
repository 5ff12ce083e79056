//! `-o metrics=ADDR`: Prometheus metrics, and a page that draws the volume.
//!
//! It answers anyone, so it changes nothing, and serves only numbers, states and the places of the
//! volume and its nodes: never a file's name, nor an error's text, which may quote a credential.
//! It has a thread of its own, so its clients cannot slow the calls to nodes.

mod prometheus;
mod view;

use std::convert::Infallible;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use hyper::header::{self, HeaderValue};
use hyper::server::conn::http1;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::sync::oneshot;

use super::status_cache::{INTERVAL, StatusCache};
use crate::control::ipc::process;
use crate::node::accept_connections;

const PAGE: &str = concat!(
    include_str!("page.html"),
    "<style>\n",
    include_str!("page.css"),
    "</style>\n<script>\n",
    include_str!("page.js"),
    "</script>\n"
);
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'; \
                      connect-src 'self'; img-src data:";
const MAX_CONNECTIONS: usize = 64;
const MAX_HEADERS: usize = 16 << 10;
/// A connection carries one request, and ends after this long whatever its client does.
const LIFETIME: Duration = Duration::from_secs(5);
/// After a plain `umount`, the last daemon keeps the address for a moment.
const HANDOVER: Duration = Duration::from_secs(1);

pub enum Port {
    Bound(TcpListener),
    /// A killed daemon keeps its port for as long as one of its threads is stuck on a disk.
    Awaited(SocketAddr),
}

pub fn listen(address: SocketAddr) -> Result<Port> {
    let began = Instant::now();
    loop {
        match TcpListener::bind(address) {
            Err(error)
                if error.kind() == io::ErrorKind::AddrInUse && began.elapsed() < HANDOVER =>
            {
                std::thread::sleep(HANDOVER / 50)
            }
            Err(error)
                if error.kind() == io::ErrorKind::AddrInUse && process::has_dying_instance() =>
            {
                log::warn!(
                    "{address} is in use, perhaps by a killed daemon that a hung disk keeps; metrics are served once it is free"
                );
                return Ok(Port::Awaited(address));
            }
            bound => {
                return bound.map(Port::Bound).with_context(|| {
                    format!("cannot serve metrics on {address}; give a free port of this machine")
                });
            }
        }
    }
}

/// Dropping it stops it.
pub struct MetricsServer {
    _stop: oneshot::Sender<()>,
}

impl MetricsServer {
    pub fn start(port: Port, cache: Arc<StatusCache>) -> io::Result<MetricsServer> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (stop, stopped) = oneshot::channel();
        match port {
            Port::Bound(listener) => {
                let listener = runtime.block_on(async { announce(listener) })?;
                runtime.spawn(accept(listener, cache));
            }
            Port::Awaited(address) => drop(runtime.spawn(accept_once_free(address, cache))),
        }
        std::thread::Builder::new()
            .name("gfrfs-metrics".into())
            .spawn(move || runtime.block_on(stopped))?;
        Ok(MetricsServer { _stop: stop })
    }
}

fn announce(listener: TcpListener) -> io::Result<tokio::net::TcpListener> {
    let address = listener.local_addr()?;
    listener.set_nonblocking(true)?;
    let listener = tokio::net::TcpListener::from_std(listener)?;
    log::info!("the status page is at http://{address}/ and the metrics are at /metrics");
    Ok(listener)
}

async fn accept_once_free(address: SocketAddr, cache: Arc<StatusCache>) {
    loop {
        match TcpListener::bind(address).and_then(announce) {
            Ok(listener) => return accept(listener, cache).await,
            Err(error) => log::debug!("cannot serve metrics on {address} yet: {error}"),
        }
        tokio::time::sleep(INTERVAL).await;
    }
}

async fn accept(listener: tokio::net::TcpListener, cache: Arc<StatusCache>) {
    let serve = |stream| {
        let cache = cache.clone();
        let service = hyper::service::service_fn(move |request| {
            std::future::ready(Ok::<_, Infallible>(answer(&request, &cache)))
        });
        let connection = http1::Builder::new()
            .keep_alive(false)
            .max_header_size(MAX_HEADERS)
            .serve_connection(TokioIo::new(stream), service);
        async { tokio::time::timeout(LIFETIME, connection).await?.map_err(io::Error::other) }
    };
    accept_connections(listener, MAX_CONNECTIONS, serve).await;
}

fn answer<B>(request: &Request<B>, cache: &StatusCache) -> Response<String> {
    const TEXT: &str = "text/plain; charset=utf-8";
    let status = || cache.no_older_than(INTERVAL);
    let (code, kind, body) = match request.uri().path() {
        _ if !matches!(*request.method(), Method::GET | Method::HEAD) => {
            (StatusCode::METHOD_NOT_ALLOWED, TEXT, "this server is read-only\n".into())
        }
        "/" => (StatusCode::OK, "text/html; charset=utf-8", PAGE.into()),
        "/view.json" => (StatusCode::OK, "application/json", view::of(&status()).to_string()),
        "/metrics" => (
            StatusCode::OK,
            prometheus::CONTENT_TYPE,
            prometheus::text(&status(), &cache.io_stats()),
        ),
        _ => (StatusCode::NOT_FOUND, TEXT, "there are only / and /metrics\n".into()),
    };
    let mut response = Response::new(body);
    *response.status_mut() = code;
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::ALLOW, "GET, HEAD"),
        (header::CACHE_CONTROL, "no-store"),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
