//! The calls of the node API, each done by the directory. Requests here have passed the token check.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use futures_util::future::try_join_all;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::{Request, Uri};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::answer::Reply;
use super::client::Peer;
use super::lease::Lease;
use super::memory_limit::{MemoryLimit, Permit, blocking, with_permit};
use super::token::Token;
use super::wire::{self, HEARTBEAT, MAX_JSON, NO_SUCH_CALL, Pull, Session, Verify};
use crate::node::net::{self, tls::Trust};
use crate::node::{
    Directory, Error, Kind, Location, MAX_OBJECT, Name, Node, Page, Progress, Result, Share,
};

/// How long a helper may be silent before a pull fails, and the mount relays instead.
const HELPER_SILENCE: Duration = Duration::from_secs(3);
const MAX_RANGES: usize = 1 << 14;
const MAX_HELPERS: usize = 256;

pub struct Service {
    pub token: Token,
    pub lease: Arc<Lease>,
    pub stall: Duration,
    trust: Trust,
    control: MemoryLimit,
    json_bodies: MemoryLimit,
    transfers: MemoryLimit,
    pulls: MemoryLimit,
}

/// One request in progress.
pub struct Call {
    pub service: Arc<Service>,
    pub session: Option<Session>,
    pub progress: Progress,
}

impl Service {
    pub fn new(token: Token, lease: Lease, stall: Duration, trust: Trust) -> Service {
        Service {
            token,
            lease: Arc::new(lease),
            stall,
            trust,
            control: MemoryLimit::new(16, 16),
            json_bodies: MemoryLimit::new(64, 1024),
            transfers: MemoryLimit::new(512, 128),
            pulls: MemoryLimit::new(512, 16),
        }
    }
}

fn refuse<T>(why: impl Into<String>) -> Result<T> {
    Err(Error::Refused(why.into()))
}

fn text_parameter<'a>(uri: &'a Uri, key: &str) -> Option<&'a str> {
    uri.query()?.rsplit('&').find_map(|pair| pair.strip_prefix(key)?.strip_prefix('='))
}

fn parameter(uri: &Uri, key: &str) -> Result<Option<u64>> {
    let value = text_parameter(uri, key).map(str::parse).transpose();
    value.or_else(|_| refuse(format!("{key} must be a whole number")))
}

fn length(body: &Incoming) -> u64 {
    body.size_hint().lower()
}

/// The memory that it takes to read a share and to combine it. Each range is padded to whole pages.
fn share_cost(share: &Share) -> Result<u64> {
    if share.ranges.len() > MAX_RANGES || share.read_len().max(share.sent_len()) > MAX_OBJECT {
        return refuse("the share has too many ranges, or exceeds the largest object");
    }
    let mixing = share.mix.as_ref().map_or(0, |_| share.read_len() + share.sent_len());
    Ok(share.read_len() + mixing + share.ranges.len() as u64 * (12 << 10))
}

impl Call {
    pub async fn run(self, request: Request<Incoming>) -> Result<Reply> {
        let (head, body) = request.into_parts();
        let service = &self.service;
        let progress = self.progress.clone();
        let path: Vec<&str> = head.uri.path().split('/').skip(2).collect();
        match (head.method.as_str(), &path[..]) {
            ("GET", ["probe"]) => {
                let mut probe = self.on_disk(self.control().await?, Directory::probe).await?;
                probe.locked &= self.session.is_some_and(|own| service.lease.check(own).is_ok());
                Ok(Reply::value(probe))
            }
            ("POST", ["create"]) => {
                let (identity, _json_permit) = self.json(body).await?;
                let create = move |node: &Directory| node.create(identity);
                self.on_disk(self.control().await?, create).await.map(Reply::value)
            }
            ("POST", ["lock"]) => {
                if parameter(&head.uri, "wait")? == Some(1) {
                    service.lease.await_expiry(self.session()?, &progress).await?;
                }
                service.lease.take(self.session()?, self.control().await?).await?;
                Ok(Reply::value(service.lease.term.as_millis() as u64))
            }
            ("POST", ["renew"]) => service.lease.check(self.session()?).map(Reply::value),
            ("POST", ["unlock"]) => service.lease.release(self.session()?).await.map(Reply::value),
            ("POST", ["promise"]) => {
                let (writer, _json_permit) = self.json(body).await?;
                self.change(self.control().await?, move |node| node.promise(writer, &progress))
                    .await
            }
            ("POST", ["hold"]) => {
                let bytes = parameter(&head.uri, "bytes")?.unwrap_or(0);
                let hold = move |node: &Directory| node.hold_reserve(bytes, &progress);
                self.change(self.control().await?, hold).await
            }
            ("POST", ["release"]) => {
                let bytes = parameter(&head.uri, "bytes")?.unwrap_or(0);
                let keep = parameter(&head.uri, "keep")?.unwrap_or(0);
                let release = move |node: &Directory| node.release_reserve(bytes, keep);
                self.change(self.control().await?, release).await
            }
            ("POST", ["pull"]) => {
                let (pull, _json_permit) = self.json(body).await?;
                self.pull(pull).await.map(Reply::value)
            }
            ("GET", [folder]) => {
                let Some(kind) = Kind::of_folder(folder) else { return refuse(NO_SUCH_CALL) };
                let from = text_parameter(&head.uri, "from").map(String::from);
                let list = move |node: &Directory| {
                    let page = match from.filter(|_| kind == Kind::Segment) {
                        Some(from) => node.list_segments(&from, &progress)?,
                        None => Page { objects: node.list(kind, &progress)?, next: None },
                    };
                    Ok(vec![wire::encode_listing(&page)])
                };
                self.fetch(32 << 20, list).await
            }
            (method, [folder, id, action @ ..]) => {
                self.on_object(method, wire::name(folder, id)?, action, &head.uri, body).await
            }
            _ => refuse(NO_SUCH_CALL),
        }
    }

    async fn on_object(
        &self,
        method: &str,
        name: Name,
        action: &[&str],
        uri: &Uri,
        body: Incoming,
    ) -> Result<Reply> {
        let progress = self.progress.clone();
        let offset = parameter(uri, "offset")?.unwrap_or(0);
        match (method, action) {
            ("GET", []) => {
                let len = parameter(uri, "length")?.unwrap_or(MAX_OBJECT).min(MAX_OBJECT + 1);
                self.fetch(len, move |node| Ok(vec![node.read(name, offset, len, &progress)?]))
                    .await
            }
            ("PUT", []) => {
                let (data, permit) = self.upload(body).await?;
                self.change(permit, move |node| node.put(name, &[data], &progress)).await
            }
            ("POST", ["append"]) if name.kind == Kind::Journal => {
                if offset.saturating_add(length(&body)) > MAX_OBJECT {
                    return refuse("the journal would exceed the largest object");
                }
                let (data, permit) = self.upload(body).await?;
                self.change(permit, move |node| node.append(name, offset, data, &progress)).await
            }
            ("DELETE", []) => {
                self.change(self.transfer(0).await?, move |node| node.delete(name)).await
            }
            ("POST", ["verify"]) => {
                let (Verify { strip_len, seeds }, _json_permit) = self.json(body).await?;
                let permit = self.transfer(strip_len.saturating_mul(seeds.len() as u64)).await?;
                let verify =
                    move |node: &Directory| node.verify(name, strip_len, &seeds, &progress);
                self.on_disk(permit, verify).await.map(Reply::value)
            }
            ("POST", ["share"]) => {
                let (share, _json_permit): (Share, _) = self.json(body).await?;
                let cost = share_cost(&share)?;
                self.fetch(cost, move |node| Ok(node.share(name, &share, &progress)?.0)).await
            }
            _ => refuse(NO_SUCH_CALL),
        }
    }

    fn session(&self) -> Result<Session> {
        self.session.map_or_else(|| refuse("this call needs a Gfrfs-Session header, in hex"), Ok)
    }

    async fn control(&self) -> Result<Permit> {
        self.service.control.reserve(0, &self.progress).await
    }

    async fn transfer(&self, bytes: u64) -> Result<Permit> {
        self.service.transfers.reserve(bytes, &self.progress).await
    }

    async fn receive(&self, body: Incoming) -> Result<Bytes> {
        let len = length(&body);
        let chunks = body.into_data_stream().map_err(|error| net::failure(&error));
        let received = net::limit_silence(
            self.service.stall,
            &self.progress,
            net::fill(len, chunks, &self.progress),
        );
        let unfinished = |_| Error::Unreachable("the request's body stalled or broke off".into());
        received.await.map_err(unfinished)
    }

    async fn upload(&self, body: Incoming) -> Result<(Bytes, Permit)> {
        let permit = self.transfer(length(&body)).await?;
        Ok((self.receive(body).await?, permit))
    }

    async fn json<T: DeserializeOwned>(&self, body: Incoming) -> Result<(T, Permit)> {
        if length(&body) > MAX_JSON {
            return refuse(format!("a JSON body has at most {MAX_JSON} bytes"));
        }
        let permit = self.service.json_bodies.reserve(4 * length(&body), &self.progress).await?;
        match serde_json::from_slice(&self.receive(body).await?) {
            Ok(value) => Ok((value, permit)),
            Err(error) => refuse(net::printable(&format!("the request is malformed: {error}"))),
        }
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        permit: Permit,
        work: impl FnOnce(&Directory) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let directory = self.service.lease.directory.clone();
        blocking(permit, move || work(&directory)).await
    }

    async fn fetch(
        &self,
        cost: u64,
        read: impl FnOnce(&Directory) -> Result<Vec<Bytes>> + Send + 'static,
    ) -> Result<Reply> {
        let permit = self.transfer(cost).await?;
        let parts = self.on_disk(permit.clone(), read).await?;
        Ok(Reply::data(parts.into_iter().map(|part| with_permit(part, &permit))))
    }

    async fn change<T: Serialize + Send + 'static>(
        &self,
        permit: Permit,
        change: impl FnOnce(&Directory) -> Result<T> + Send + 'static,
    ) -> Result<Reply> {
        self.service.lease.change(self.session()?, permit, change).await.map(Reply::value)
    }

    async fn pull(&self, Pull { order, helpers }: Pull) -> Result<Vec<u64>> {
        self.service.lease.check(self.session()?)?;
        let sent = order.shares.iter().map(Share::sent_len).fold(0, u64::saturating_add);
        if helpers.len() != order.shares.len() || helpers.len() > MAX_HELPERS || sent > MAX_OBJECT {
            return refuse(
                "a pull needs one helper for each share, and shares that fit in an object",
            );
        }
        let made = order.strip_len.saturating_mul(order.seeds.len() as u64);
        let permit =
            self.service.pulls.reserve(made.saturating_add(2 * sent), &self.progress).await?;
        let asked = helpers.iter().zip(&order.shares);
        let asked = asked.map(|(helper, share)| self.ask(helper, order.name, share));
        let mut all = Box::pin(try_join_all(asked));
        let shares = loop {
            // Each helper has a deadline here, and its silence must not be blamed on this node.
            self.progress.tick();
            if let Ok(shares) = tokio::time::timeout(HEARTBEAT, &mut all).await {
                break shares?;
            }
        };
        drop(all);
        let received = shares.iter().map(|share| share.len() as u64).collect();
        let progress = self.progress.clone();
        let store =
            move |node: &Directory| node.put(order.name, &order.assemble(&shares)?, &progress);
        self.change(permit, store).await.map(|_| received)
    }

    async fn ask(&self, helper: &Location, name: Name, share: &Share) -> Result<Bytes> {
        let Location::Http(url) = helper else { return Err(Error::Unsupported) };
        let Service { token, trust, .. } = &*self.service;
        let peer = Peer::new(url, token.clone(), trust)?;
        let progress = Progress::default();
        match net::limit_silence(HELPER_SILENCE, &progress, peer.share(name, share, &progress))
            .await
        {
            Err(error) if !matches!(error, Error::NotFound | Error::Damaged) => {
                Err(Error::Io(format!("its helper {helper}: {error}")))
            }
            result => result,
        }
    }
}
