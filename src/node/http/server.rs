//! The node server's connections: accepting, TLS, the token check, and stopping.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use hyper::body::{Body, Incoming};
use hyper::header::{AUTHORIZATION, HeaderValue, WWW_AUTHENTICATE};
use hyper::server::conn::http1;
use hyper::{Request, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::answer::{Response, answer, refusal};
use super::lease::Lease;
use super::routes::{Call, Service};
use super::token::{self, Token};
use super::wire::{SESSION, VERSION};
use crate::node::net::{self, tls};
use crate::node::{Access, Directory, Error, MAX_OBJECT, Progress, Result};

const MAX_CONNECTIONS: usize = 1024;
const MAX_HEADERS: usize = 16 << 10;
/// How long running calls get to finish when the server stops.
const DRAIN: Duration = Duration::from_secs(3);

pub struct ServerOptions {
    pub directory: PathBuf,
    /// `HOST:PORT`.
    pub listen: String,
    /// The token that clients must show, and the CA of the helpers that this node pulls from.
    pub access: Access,
    /// The certificate chain and its key.
    pub tls: Option<(PathBuf, PathBuf)>,
    pub lease: Duration,
    /// How long a client may leave a request unfinished, or a response unread.
    pub stall: Duration,
}

/// A running server. Dropping it stops it.
pub struct Server {
    pub address: SocketAddr,
    runtime: &'static Runtime,
    /// Every task of the server holds a receiver.
    stop: watch::Sender<()>,
}

impl Server {
    pub fn start(options: ServerOptions) -> Result<Server> {
        let directory = std::path::absolute(&options.directory)?;
        let token_file = token::file(&options.access)?;
        let token = Token::read(&token_file)?;
        // A directory that is missing now holds no token.
        if let (Ok(file), Ok(directory)) = (token_file.canonicalize(), directory.canonicalize()) {
            token::refuse_inside(&file, &directory)?;
        }
        let trust = tls::Trust::only(options.access.ca_file.as_deref())?;
        let config =
            options.tls.map(|(chain, key)| tls::server_config(&chain, &key)).transpose()?;
        let acceptor = config.map(|config| TlsAcceptor::from(Arc::new(config)));

        let runtime = net::runtime()?;
        let listener = runtime.block_on(TcpListener::bind(&options.listen)).map_err(|error| {
            Error::Io(format!(
                "cannot listen on {:?}: {error}. Give a free HOST:PORT of this machine, such as 0.0.0.0:7070",
                options.listen
            ))
        })?;
        let address = listener.local_addr()?;
        if acceptor.is_none() && !address.ip().is_loopback() {
            net::warn_once(
                "plain HTTP",
                format_args!(
                    "serving plain HTTP on {address}, so anyone on the way can read the token and the data; \
                     give --tls-cert and --tls-key"
                ),
            );
        }
        let lease = Lease::new(Directory::new(directory), options.lease);
        let service = Arc::new(Service::new(token, lease, options.stall, trust));
        let (stop, mut stopped) = watch::channel(());
        runtime.spawn(async move {
            let receiver = stopped.clone();
            let serve =
                |stream| connect(stream, acceptor.clone(), service.clone(), receiver.clone());
            tokio::select! {
                () = net::accept_connections(listener, MAX_CONNECTIONS, serve) => {}
                () = service.lease.age() => {}
                _ = stopped.changed() => {}
            }
        });
        Ok(Server { address, runtime, stop })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop.send_replace(());
        if self.runtime.block_on(async { timeout(DRAIN, self.stop.closed()).await }).is_err() {
            log::warn!("stopping with calls unfinished, none of which was acknowledged");
        }
    }
}

async fn connect(
    stream: TcpStream,
    acceptor: Option<TlsAcceptor>,
    service: Arc<Service>,
    stopped: watch::Receiver<()>,
) -> std::io::Result<()> {
    stream.set_nodelay(true)?;
    // Ends a connection whose client has stopped reading, which frees the response's memory.
    rustix::net::sockopt::set_tcp_user_timeout(&stream, service.stall.as_millis() as u32)?;
    match acceptor {
        Some(tls) => {
            serve(timeout(service.stall, tls.accept(stream)).await??, service, stopped).await
        }
        None => serve(stream, service, stopped).await,
    }
}

async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    service: Arc<Service>,
    mut stopped: watch::Receiver<()>,
) -> std::io::Result<()> {
    let stall = service.stall;
    let handler = hyper::service::service_fn(move |request| {
        handle(service.clone(), request).map(Ok::<_, Infallible>)
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(stall).max_header_size(MAX_HEADERS);
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), handler));
    tokio::select! {
        ended = &mut connection => return ended.map_err(std::io::Error::other),
        _ = stopped.changed() => connection.as_mut().graceful_shutdown(),
    }
    connection.await.map_err(std::io::Error::other)
}

async fn handle(service: Arc<Service>, request: Request<Incoming>) -> Response {
    if !service.token.admits(request.headers().get(AUTHORIZATION)) {
        let mut response =
            refusal(StatusCode::UNAUTHORIZED, "the token is missing or wrong".into());
        response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        return response;
    }
    let version = request.uri().path().strip_prefix("/v").and_then(|path| path.split_once('/'));
    if version.is_none_or(|(version, _)| version != VERSION) {
        return refusal(StatusCode::NOT_FOUND, format!("this node's calls are under /v{VERSION}/"));
    }
    match request.body().size_hint().exact() {
        Some(0..=MAX_OBJECT) => {}
        Some(_) => {
            let why = format!("a body has at most {MAX_OBJECT} bytes");
            return refusal(StatusCode::PAYLOAD_TOO_LARGE, why);
        }
        None => {
            return refusal(StatusCode::LENGTH_REQUIRED, "a body needs a Content-Length".into());
        }
    }
    let session = request.headers().get(SESSION).and_then(|session| session.to_str().ok());
    let session = session.and_then(|session| u128::from_str_radix(session, 16).ok());
    if let Some(session) = session {
        service.lease.renew(session);
    }
    let progress = Progress::default();
    answer(Call { service, session, progress: progress.clone() }.run(request).boxed(), progress)
        .await
}
