//! Turning a call into a response. A quick call gets a plain one. A slow call gets its headers at
//! once, then a newline whenever it has made progress, then its result.

use std::convert::Infallible;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, StreamBody};
use hyper::StatusCode;
use hyper::body::Frame;
use hyper::header::{CONNECTION, HeaderValue};
use serde::Serialize;
use tokio::time::timeout;

use super::wire::{self, API, HEARTBEAT, VERSION};
use crate::node::net::Parts;
use crate::node::{Error, Progress, Result};

pub type Response = hyper::Response<UnsyncBoxBody<Bytes, Infallible>>;

/// A successful call's result, then its data if it has any.
pub struct Reply(Vec<Bytes>);

impl Reply {
    pub fn value(value: impl Serialize) -> Reply {
        Reply(vec![wire::json(&Ok::<_, Error>(value))])
    }

    pub fn data(parts: impl IntoIterator<Item = Bytes>) -> Reply {
        let parts: Vec<Bytes> = parts.into_iter().collect();
        let mut reply = Reply::value(parts.iter().map(Bytes::len).sum::<usize>());
        reply.0.extend(parts);
        reply
    }
}

fn parts(outcome: Result<Reply>) -> Vec<Bytes> {
    outcome.map_or_else(|error| vec![wire::json(&Err::<(), _>(error))], |reply| reply.0)
}

fn response(status: StatusCode, body: UnsyncBoxBody<Bytes, Infallible>) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(API, HeaderValue::from_static(VERSION));
    response
}

fn whole(status: StatusCode, outcome: Result<Reply>) -> Response {
    response(status, Parts::from_iter(parts(outcome)).boxed_unsync())
}

/// Turns a request away without reading its body, and closes the connection.
pub fn refusal(status: StatusCode, why: String) -> Response {
    let mut response = whole(status, Err(Error::Refused(why)));
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    response
}

pub async fn answer(mut call: BoxFuture<'static, Result<Reply>>, progress: Progress) -> Response {
    if let Ok(outcome) = timeout(HEARTBEAT, &mut call).await {
        let status = match outcome {
            Ok(_) => StatusCode::OK,
            Err(Error::NotFound) => StatusCode::NOT_FOUND,
            Err(Error::Busy | Error::Fenced | Error::NotLocked) => StatusCode::CONFLICT,
            Err(Error::NoSpace) => StatusCode::INSUFFICIENT_STORAGE,
            Err(Error::Refused(_) | Error::Unsupported) => StatusCode::BAD_REQUEST,
            Err(_) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        return whole(status, outcome);
    }
    let steps = stream::unfold(Some((call, progress, 0)), async |state| {
        let (mut call, progress, seen) = state?;
        while progress.ticks() == seen {
            if let Ok(outcome) = timeout(HEARTBEAT, &mut call).await {
                return Some((parts(outcome), None));
            }
        }
        let seen = progress.ticks();
        Some((vec![Bytes::from_static(b"\n")], Some((call, progress, seen))))
    });
    let frames = steps.flat_map(stream::iter).map(|part| Ok(Frame::data(part)));
    response(StatusCode::ACCEPTED, StreamBody::new(frames).boxed_unsync())
}
