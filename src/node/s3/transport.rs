//! The HTTP under `object_store`: it reports progress, and turns an error response into its cause.
//!
//! Only the code of an error response is kept, since the rest may quote keys and session tokens.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Limited};
use hyper::StatusCode;
use hyper::body::{Body, Frame, SizeHint};
use object_store::aws::AwsCredential;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpRequestBody,
    HttpResponse, HttpResponseBody, HttpService,
};
use object_store::{ClientOptions, CredentialProvider};

use super::access_key::AccessKey;
use crate::node::net::throttle::{PATIENCE, Throttle};
use crate::node::net::{self, Route, tls::Trust};
use crate::node::{Error, MAX_OBJECT, Progress};

/// A request's body is handed to the socket in pieces of this size, each a sign of progress.
const PIECE: usize = 64 << 10;

tokio::task_local! {
    /// The call which this task is making.
    pub static CALL: Call;
}

#[derive(Clone)]
pub struct Call {
    pub progress: Progress,
    /// How long it waits while it is throttled.
    pub patience: Duration,
    pub key: Option<AccessKey>,
    /// What to advise if the server refuses the key.
    pub advice: String,
}

impl Call {
    /// A call that asks for a key.
    pub fn unsigned(progress: &Progress) -> Call {
        let advice = "check the role".into();
        Call { progress: progress.clone(), patience: PATIENCE, key: None, advice }
    }
}

/// Gives `object_store` the key that was chosen for the present call.
#[derive(Debug)]
pub struct KeyOfCall;

#[async_trait::async_trait]
impl CredentialProvider for KeyOfCall {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let key = CALL.try_with(|call| call.key.clone()).ok().flatten().ok_or_else(|| {
            object_store::Error::Generic { store: "S3", source: "the call has no key".into() }
        })?;
        let AccessKey { id, secret, session_token } = key;
        Ok(Arc::new(AwsCredential { key_id: id, secret_key: secret, token: session_token }))
    }
}

/// The `IsTruncated` of a listing, which `object_store` does not read. It is among the extensions.
#[derive(Clone, Copy)]
pub struct IsTruncated(pub bool);

/// A range began at or after the end of its object.
#[derive(Debug, thiserror::Error)]
#[error("the range is past the end")]
pub struct PastEnd;

#[derive(Debug, Clone)]
pub struct Transport {
    plain: reqwest::Client,
    secure: reqwest::Client,
}

impl Transport {
    pub fn new(trust: &Trust) -> crate::node::Result<Transport> {
        // What goes in the clear, such as a metadata service's keys, must not pass through a proxy.
        let plain = net::client(&Trust::default(), Route::Direct)?;
        Ok(Transport { plain, secure: net::client(trust, Route::Proxied)? })
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

struct Upload {
    body: HttpRequestBody,
    rest: Bytes,
    progress: Progress,
}

impl Body for Upload {
    type Data = Bytes;
    type Error = HttpError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, HttpError>>> {
        while self.rest.is_empty() {
            match ready!(Pin::new(&mut self.body).poll_frame(context)) {
                Some(Ok(frame)) => self.rest = frame.into_data().unwrap_or_default(),
                end => return Poll::Ready(end),
            }
        }
        self.progress.tick();
        let len = self.rest.len().min(PIECE);
        Poll::Ready(Some(Ok(Frame::data(self.rest.split_to(len)))))
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.body.size_hint().lower() + self.rest.len() as u64)
    }
}

/// Every request that a bucket makes is safe to repeat, so a broken connection is always retried.
fn broken(error: &(dyn std::error::Error + 'static)) -> HttpError {
    match net::failure(error) {
        error @ Error::Unreachable(_) => HttpError::new(HttpErrorKind::Request, error),
        error => HttpError::new(HttpErrorKind::Unknown, error),
    }
}

/// A response's body, each piece of which is a sign of progress.
fn download(body: reqwest::Body, progress: Progress) -> HttpResponseBody {
    let body = Limited::new(body, MAX_OBJECT as usize + 1).map_err(|error| broken(&*error));
    HttpResponseBody::new(body.map_frame(move |frame| {
        progress.tick();
        frame
    }))
}

/// The word that follows the first `tag` in an answer.
fn word_after(tag: &str, body: &str) -> String {
    let rest = body.split_once(tag).map_or("", |(_, rest)| rest.trim_start());
    rest.chars().take_while(char::is_ascii_alphanumeric).take(64).collect()
}

/// The error for a response, or `None` for one that `object_store` must see.
fn diagnose(status: StatusCode, code: &str, advice: &str) -> Option<HttpError> {
    let said = format!("{} {code}", status.as_u16());
    let said = said.trim_end();
    let error = match (status.as_u16(), code) {
        (404, "NoSuchBucket") => {
            Error::Refused("its bucket does not exist; create it first".into())
        }
        (304 | 404 | 412, _) => return None,
        (416, _) => return Some(HttpError::new(HttpErrorKind::Unknown, PastEnd)),
        (507, _) | (_, "QuotaExceeded") => Error::NoSpace,
        (413, _) | (_, "EntityTooLarge") => net::too_large(),
        (501, _) => Error::Refused(format!(
            "its server lacks a part of S3 that gfrfs needs, such as create-only writes ({said})"
        )),
        // These have been sent again for long enough.
        (429 | 503, _) => Error::Unreachable(format!("its server keeps answering {said}")),
        // 409 is a conditional write that met another, which S3 asks to have sent again.
        (408 | 409 | 500.., _) | (_, "RequestTimeout") => {
            let error = Error::Unreachable(format!("its server keeps answering {said}"));
            return Some(HttpError::new(HttpErrorKind::Request, error));
        }
        (300..=399, _) | (_, "AuthorizationHeaderMalformed") => Error::Refused(format!(
            "its bucket is somewhere else ({said}); check AWS_REGION and AWS_ENDPOINT_URL"
        )),
        (_, "RequestTimeTooSkewed") => Error::Denied(format!(
            "it does not accept the time of the request ({said}); set this machine's clock"
        )),
        (401 | 403, _) | (_, "ExpiredToken" | "InvalidToken" | "TokenRefreshRequired") => {
            Error::Denied(format!("it does not accept the credentials ({said}); {advice}"))
        }
        _ => Error::Refused(format!("its server refuses the request ({said})")),
    };
    Some(HttpError::new(HttpErrorKind::Unknown, error))
}

impl Transport {
    async fn send(
        &self,
        request: HttpRequest,
        progress: &Progress,
    ) -> Result<hyper::Response<reqwest::Body>, HttpError> {
        let secure = request.uri().scheme_str() == Some("https");
        let request = request.map(|body| match body.content_length() {
            0 => reqwest::Body::from(Bytes::new()),
            _ => {
                reqwest::Body::wrap(Upload { body, rest: Bytes::new(), progress: progress.clone() })
            }
        });
        let client = if secure { &self.secure } else { &self.plain };
        let request = request.try_into().map_err(|error| broken(&error))?;
        Ok(client.execute(request).await.map_err(|error| broken(&error))?.into())
    }
}

#[async_trait::async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let usual = || Call::unsigned(&Progress::default());
        let Call { progress, patience, advice, .. } =
            CALL.try_with(Call::clone).unwrap_or_else(|_| usual());
        let mut throttle = Throttle::new(patience);
        let (mut head, body) = loop {
            let (head, body) = self.send(request.clone(), &progress).await?.into_parts();
            if head.status.is_success() {
                break (head, body);
            }
            let body =
                Limited::new(body, 64 << 10).collect().await.map_err(|error| broken(&*error))?;
            // S3 says "slow down" with 503.
            let throttled = matches!(head.status.as_u16(), 429 | 503);
            if throttled && throttle.wait(&head.headers, &progress).await {
                continue;
            }
            let code = word_after("<Code>", &String::from_utf8_lossy(&body.to_bytes()));
            return match diagnose(head.status, &code, &advice) {
                Some(error) => Err(error),
                None => Ok(HttpResponse::from_parts(head, Bytes::new().into())),
            };
        };
        progress.tick();
        let body = download(body, progress);
        if !request.uri().query().is_some_and(|query| query.contains("list-type=2")) {
            return Ok(HttpResponse::from_parts(head, body));
        }
        let listing = body.bytes().await?;
        let text = String::from_utf8_lossy(&listing);
        // `object_store` would take any other XML or HTML for a listing with no keys. Servers differ
        // in what they call the root, so any of these will do.
        if !["<List", "IsTruncated>", "Contents>"].iter().any(|tag| text.contains(tag)) {
            let error = Error::Unreachable("its server answers with what is not a listing".into());
            return Err(HttpError::new(HttpErrorKind::Request, error));
        }
        if let Ok(is_truncated) = word_after("<IsTruncated>", &text).parse() {
            head.extensions.insert(IsTruncated(is_truncated));
        }
        Ok(HttpResponse::from_parts(head, listing.into()))
    }
}
