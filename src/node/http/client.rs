//! The client of a node server.
//!
//! Progress is only what the server reports or sends. Bytes that this machine's socket has taken
//! prove nothing, and on a slow link they take long to arrive after the last of them has left.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use hyper::header::{AUTHORIZATION, CONTENT_LENGTH, HeaderValue, RETRY_AFTER};
use parking_lot::Mutex;
use reqwest::{Method, Response, StatusCode, Url};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::task::AbortHandle;

use super::token::{self, Token};
use super::wire::{
    self, API, MAX_JSON, MAX_RESULT_LINE, NO_SUCH_CALL, Pull, SESSION, VERSION, Verify,
};
use crate::node::net::throttle::{PATIENCE, Throttle};
use crate::node::net::tls::Trust;
use crate::node::net::{self, Connections, Parts, Route};
use crate::node::{
    Access, Contents, Error, Identity, Kind, Location, MAX_OBJECT, Name, Node, ObjectId, Page,
    Probe, Progress, RebuildPlan, Result, Share, WriterId,
};

/// How often a request is sent again because its pooled connection turned out to be dead.
const RESENDS: usize = 2;
/// A proxy's bare 503 means either that it limits the rate or that the server is down.
const BARE_503_PATIENCE: Duration = Duration::from_secs(3);

pub struct Remote {
    peer: Arc<Peer>,
    connections: Connections,
    /// Keeps the lease while the caller is busy with other nodes.
    renewer: Mutex<Option<AbortHandle>>,
}

/// One session with one server.
pub(super) struct Peer {
    base: Url,
    client: reqwest::Client,
    token: Token,
    session: HeaderValue,
    /// Whether a request has gone out since the renewer last looked.
    active: AtomicBool,
}

struct Call {
    method: Method,
    path: String,
    body: Vec<Bytes>,
    /// In place of the shared one.
    client: Option<reqwest::Client>,
}

impl Call {
    fn new(method: Method, path: impl ToString) -> Call {
        Call { method, path: path.to_string(), body: Vec::new(), client: None }
    }

    fn post(path: impl ToString, body: &impl Serialize) -> Result<Call> {
        let body = wire::json(body);
        if body.len() as u64 > MAX_JSON {
            return Err(Error::Unsupported);
        }
        Ok(Call { body: vec![body], ..Call::new(Method::POST, path) })
    }
}

fn malformed_answer() -> Error {
    Error::Refused("its answer does not follow the node API".into())
}

/// Refuses an answer that is not a node's, or that turns us away.
fn check_headers(response: &Response) -> Result<()> {
    let status = response.status();
    Err(Error::Refused(match response.headers().get(API) {
        _ if status.is_redirection() => {
            "it answers with a redirect, which is not followed; give the node's own URL".into()
        }
        None if status == StatusCode::PAYLOAD_TOO_LARGE => return Err(net::too_large()),
        None if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS => {
            return Err(Error::Unreachable(format!("something in front of it answers {status}")));
        }
        None => format!("it is not a gfrfs node: it answers {status}"),
        Some(_) if status == StatusCode::UNAUTHORIZED => {
            let why = "it does not accept the token; give both sides the same token file";
            return Err(Error::Denied(why.into()));
        }
        Some(version) if version == VERSION => return Ok(()),
        Some(version) => format!(
            "it speaks version {version:?} of the node API, and this gfrfs speaks \"{VERSION}\"; upgrade the older one"
        ),
    }))
}

/// How long to go on trying, if a proxy asks for the request to be sent again later.
fn patience(response: &Response) -> Option<Duration> {
    let headers = response.headers();
    match response.status() {
        _ if headers.contains_key(API) => None,
        StatusCode::TOO_MANY_REQUESTS => Some(PATIENCE),
        StatusCode::SERVICE_UNAVAILABLE if headers.contains_key(RETRY_AFTER) => Some(PATIENCE),
        StatusCode::SERVICE_UNAVAILABLE => Some(BARE_503_PATIENCE),
        _ => None,
    }
}

async fn chunk(response: &mut Response) -> Result<Option<Bytes>> {
    response.chunk().await.map_err(|error| net::failure(&error))
}

impl Peer {
    pub fn new(base: &Url, token: Token, trust: &Trust) -> Result<Peer> {
        net::warn_if_plain(base, "the token and the data");
        let client = net::client(trust, Route::Direct)?;
        let mut random = [0; 16];
        getrandom::fill(&mut random).map_err(|error| Error::Io(error.to_string()))?;
        let session = format!("{:032x}", u128::from_le_bytes(random));
        let session = session.try_into().expect("hex digits fit in a header");
        Ok(Peer { base: base.clone(), client, token, session, active: AtomicBool::new(false) })
    }

    /// Waits out a proxy that throttles.
    async fn send(&self, call: Call, progress: &Progress) -> Result<Response> {
        let mut throttle = None;
        loop {
            let response = self.exchange(&call).await?;
            if let Some(patience) = patience(&response) {
                let throttle = throttle.get_or_insert_with(|| Throttle::new(patience));
                if throttle.wait(response.headers(), progress).await {
                    continue;
                }
            }
            return check_headers(&response).map(|()| response);
        }
    }

    /// No call does harm when it is repeated, so a request whose connection broke is sent again.
    async fn exchange(&self, call: &Call) -> Result<Response> {
        self.active.store(true, Ordering::Relaxed);
        let url = format!("{}v{VERSION}/{}", self.base, call.path);
        let mut resends = 0;
        let len: usize = call.body.iter().map(Bytes::len).sum();
        loop {
            let client = call.client.as_ref().unwrap_or(&self.client);
            let mut request = client.request(call.method.clone(), &url);
            if matches!(call.method, Method::PUT | Method::POST) {
                let body: Parts = call.body.iter().cloned().collect();
                request = request.header(CONTENT_LENGTH, len).body(reqwest::Body::wrap(body));
            }
            let request = request.header(AUTHORIZATION, self.token.header());
            let error = match request.header(SESSION, &self.session).send().await {
                Ok(response) => return Ok(response),
                Err(error) => error,
            };
            let mut causes = net::causes(&error);
            if causes.any(|cause| cause.downcast_ref().is_some_and(hyper::Error::is_parse)) {
                return Err(Error::Refused(
                    "it does not answer in plain HTTP; if it has a certificate, use https://"
                        .into(),
                ));
            }
            if error.is_connect() || error.is_timeout() || resends == RESENDS {
                return Err(net::failure(&error));
            }
            resends += 1;
        }
    }

    /// The result line, and whatever has arrived after it.
    async fn read_result<T: DeserializeOwned>(
        response: &mut Response,
        progress: &Progress,
    ) -> Result<(T, Bytes)> {
        let mut line = Vec::new();
        let rest = loop {
            let cut = || Error::Unreachable("it stopped in the middle of a call".into());
            let chunk = chunk(response).await?.ok_or_else(cut)?;
            progress.tick();
            let text = if line.is_empty() { chunk.trim_ascii_start() } else { &chunk };
            let end = text.iter().position(|&byte| byte == b'\n');
            line.extend(&text[..end.unwrap_or(text.len())]);
            if line.len() > MAX_RESULT_LINE {
                return Err(malformed_answer());
            } else if let Some(end) = end {
                break chunk.slice_ref(&text[end + 1..]);
            }
        };
        match serde_json::from_slice(&line).map_err(|_| malformed_answer())? {
            Ok(value) => Ok((value, rest)),
            Err(Error::Unreachable(why)) => Err(Error::Unreachable(net::printable(&why))),
            Err(Error::Refused(why)) => Err(Error::Refused(net::printable(&why))),
            Err(Error::Io(why)) => Err(Error::Io(net::printable(&why))),
            Err(error) => Err(error),
        }
    }

    async fn value<T: DeserializeOwned>(&self, call: Call, progress: &Progress) -> Result<T> {
        let mut response = self.send(call, progress).await?;
        let (value, rest) = Self::read_result(&mut response, progress).await?;
        // Reading to the end also frees the connection for the next call.
        let ended = rest.is_empty() && chunk(&mut response).await?.is_none();
        if ended { Ok(value) } else { Err(malformed_answer()) }
    }

    async fn data(&self, call: Call, most: u64, progress: &Progress) -> Result<Bytes> {
        let mut response = self.send(call, progress).await?;
        let (len, first) = Self::read_result::<u64>(&mut response, progress).await?;
        if len > most.min(MAX_OBJECT + 1) {
            return Err(malformed_answer());
        }
        let rest = stream::try_unfold(response, async |mut response| {
            Ok(chunk(&mut response).await?.map(|chunk| (chunk, response)))
        });
        net::fill(len, stream::iter([Ok(first)]).chain(rest), progress).await
    }

    pub async fn share(&self, name: Name, share: &Share, progress: &Progress) -> Result<Bytes> {
        let call = Call::post(format!("{name}/share"), share)?;
        let bytes = self.data(call, share.sent_len(), progress).await?;
        if bytes.len() as u64 == share.sent_len() { Ok(bytes) } else { Err(Error::Damaged) }
    }

    async fn renew(peer: Weak<Peer>, lease: Duration) {
        loop {
            tokio::time::sleep(lease / 4).await;
            let Some(peer) = peer.upgrade() else { return };
            if !peer.active.swap(false, Ordering::Relaxed) {
                let progress = Progress::default();
                let call = peer.value::<()>(Call::new(Method::POST, "renew"), &progress);
                if let Err(error) = net::limit_silence(lease, &progress, call).await {
                    log::debug!("cannot renew the lease on {}: {error}", peer.base);
                }
            }
        }
    }
}

impl Remote {
    pub fn new(base: &Url, access: &Access) -> Result<Remote> {
        let token = Token::read(&token::file(access)?)?;
        let secure = base.scheme() == "https";
        let trust = if secure { Trust::only(access.ca_file.as_deref())? } else { Trust::default() };
        let connections = Connections::new(trust.client_config()?);
        let peer = Peer::new(base, token, &trust)?;
        Ok(Remote { peer: Arc::new(peer), connections, renewer: Mutex::new(None) })
    }

    fn value<T>(&self, call: Call, progress: &Progress) -> Result<T>
    where
        T: DeserializeOwned + Send + 'static,
    {
        let peer = self.peer.clone();
        let ticks = progress.clone();
        net::wait(progress, async move { peer.value(call, &ticks).await })
    }

    fn data(&self, call: Call, most: u64, progress: &Progress) -> Result<Bytes> {
        let peer = self.peer.clone();
        let ticks = progress.clone();
        net::wait(progress, async move { peer.data(call, most, &ticks).await })
    }

    /// A call that the servers of 0.2.0 and earlier do not have.
    fn optional_call(&self, path: String, progress: &Progress) -> Result<u64> {
        match self.value(Call::new(Method::POST, path), progress) {
            Err(Error::Refused(why)) if why == NO_SUCH_CALL => Err(Error::Unsupported),
            result => result,
        }
    }

    fn take_lease(&self, path: &str, progress: &Progress) -> Result<()> {
        let millis: u32 = self.value(Call::new(Method::POST, path), progress)?;
        let lease = Duration::from_millis(millis.max(1000).into());
        let renewer = net::runtime()?.spawn(Peer::renew(Arc::downgrade(&self.peer), lease));
        self.set_renewer(Some(renewer.abort_handle()));
        Ok(())
    }

    fn set_renewer(&self, renewer: Option<AbortHandle>) {
        std::mem::replace(&mut *self.renewer.lock(), renewer).iter().for_each(AbortHandle::abort);
    }
}

impl Node for Remote {
    fn probe(&self) -> Result<Probe> {
        self.connections.close_idle();
        let mut probe: Probe = self.value(Call::new(Method::GET, "probe"), &Progress::default())?;
        if let Contents::Foreign(what) = &mut probe.contents {
            *what = net::printable(what);
        }
        Ok(probe)
    }

    fn create(&self, identity: Identity) -> Result<()> {
        self.value(Call::post("create", &identity)?, &Progress::default())
    }

    fn lock(&self) -> Result<()> {
        self.take_lease("lock", &Progress::default())
    }

    fn await_lock(&self, progress: &Progress) -> Result<()> {
        self.take_lease("lock?wait=1", progress)
    }

    fn unlock(&self) {
        self.set_renewer(None);
        let call = Call::new(Method::POST, "unlock");
        if let Err(error) = self.value::<()>(call, &Progress::default()) {
            log::debug!("the lease on {} is left to run out: {error}", self.peer.base);
        }
    }

    fn promise(&self, writer: WriterId, progress: &Progress) -> Result<()> {
        self.value(Call::post("promise", &writer)?, progress)
    }

    fn list(&self, kind: Kind, progress: &Progress) -> Result<Vec<(ObjectId, u64)>> {
        let lines = self.data(Call::new(Method::GET, kind.folder()), MAX_OBJECT, progress)?;
        let whole = wire::decode_listing(&lines).filter(|page| page.next.is_none());
        Ok(whole.ok_or_else(malformed_answer)?.objects)
    }

    /// A server of the first release answers with everything, as one last page.
    fn list_segments(&self, from: &str, progress: &Progress) -> Result<Page> {
        let call = Call::new(Method::GET, format!("{}?from={from}", Kind::Segment.folder()));
        wire::decode_listing(&self.data(call, MAX_OBJECT, progress)?).ok_or_else(malformed_answer)
    }

    fn read(&self, name: Name, offset: u64, len: u64, progress: &Progress) -> Result<Bytes> {
        let path = format!("{name}?offset={offset}&length={len}");
        let call = || Call::new(Method::GET, &path);
        let on_this_thread = self.connections.wait(progress, async |client| {
            self.peer.data(Call { client: Some(client.clone()), ..call() }, len, progress).await
        });
        on_this_thread.unwrap_or_else(|| self.data(call(), len, progress))
    }

    fn put(&self, name: Name, parts: &[Bytes], progress: &Progress) -> Result<()> {
        self.value(Call { body: parts.to_vec(), ..Call::new(Method::PUT, name) }, progress)
    }

    fn append(&self, name: Name, offset: u64, data: Bytes, progress: &Progress) -> Result<()> {
        let call = Call::new(Method::POST, format!("{name}/append?offset={offset}"));
        self.value(Call { body: vec![data], ..call }, progress)
    }

    fn delete(&self, name: Name) -> Result<()> {
        self.value(Call::new(Method::DELETE, name), &Progress::default())
    }

    fn hold_reserve(&self, bytes: u64, progress: &Progress) -> Result<u64> {
        self.optional_call(format!("hold?bytes={bytes}"), progress)
    }

    fn release_reserve(&self, bytes: u64, keep: u64) -> Result<u64> {
        self.optional_call(format!("release?bytes={bytes}&keep={keep}"), &Progress::default())
    }

    fn verify(
        &self,
        name: Name,
        strip_len: u64,
        seeds: &[u64],
        progress: &Progress,
    ) -> Result<u64> {
        let body = Verify { strip_len, seeds: seeds.to_vec() };
        self.value(Call::post(format!("{name}/verify"), &body)?, progress)
    }

    fn share(&self, name: Name, share: &Share, progress: &Progress) -> Result<(Vec<Bytes>, u64)> {
        let peer = self.peer.clone();
        let share = share.clone();
        let ticks = progress.clone();
        let bytes = net::wait(progress, async move { peer.share(name, &share, &ticks).await })?;
        let sent = bytes.len() as u64;
        Ok((vec![bytes], sent))
    }

    fn pull(
        &self,
        order: &RebuildPlan,
        helpers: &[Location],
        progress: &Progress,
    ) -> Result<Vec<u64>> {
        if !helpers.iter().all(|helper| matches!(helper, Location::Http(_))) {
            return Err(Error::Unsupported);
        }
        let body = Pull { order: order.clone(), helpers: helpers.to_vec() };
        self.value(Call::post("pull", &body)?, progress)
    }
}
