//! Bodies that leave without a copy, and arrive with one, into aligned memory.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use hyper::body::{Body, Frame, SizeHint};

use crate::node::{Buffer, Error, Progress, Result};

/// Pieces of memory, sent end to end under one `Content-Length`.
#[derive(Clone, Default)]
pub struct Parts(VecDeque<Bytes>);

impl FromIterator<Bytes> for Parts {
    fn from_iter<I: IntoIterator<Item = Bytes>>(parts: I) -> Parts {
        Parts(parts.into_iter().filter(|part| !part.is_empty()).collect())
    }
}

impl Body for Parts {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context,
    ) -> Poll<Option<std::result::Result<Frame<Bytes>, Infallible>>> {
        Poll::Ready(self.0.pop_front().map(|part| Ok(Frame::data(part))))
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_empty()
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.0.iter().map(|part| part.len() as u64).sum())
    }
}

/// Reads to their end `chunks` that must add up to `len`, which the caller has checked.
pub async fn fill(
    len: u64,
    chunks: impl Stream<Item = Result<Bytes>>,
    progress: &Progress,
) -> Result<Bytes> {
    let wrong = || Error::Unreachable(format!("a body did not have its stated {len} bytes"));
    let mut chunks = std::pin::pin!(chunks);
    let mut buffer = Buffer::new(len as usize);
    let mut at = 0;
    while let Some(chunk) = chunks.next().await.transpose()? {
        buffer.get_mut(at..at + chunk.len()).ok_or_else(wrong)?.copy_from_slice(&chunk);
        at += chunk.len();
        progress.tick();
    }
    if at == buffer.len() { Ok(buffer.freeze()) } else { Err(wrong()) }
}
