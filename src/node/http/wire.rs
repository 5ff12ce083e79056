//! What client and server agree on: headers, request bodies, and the form of an answer.
//!
//! An answer is any number of newlines, each a sign of progress, then the result on one line of
//! JSON. A result that announces data is its length, and the data follows.

use std::time::Duration;

use bytes::Bytes;
use hyper::header::HeaderName;
use serde::{Deserialize, Serialize};

use crate::node::{Error, Kind, Location, Name, Page, RebuildPlan, Result};

pub const VERSION: &str = "1";
pub const API: HeaderName = HeaderName::from_static("gfrfs-api");
pub const SESSION: HeaderName = HeaderName::from_static("gfrfs-session");

/// How often a long call says that it has made progress.
pub const HEARTBEAT: Duration = Duration::from_millis(100);
pub const MAX_JSON: u64 = 16 << 20;
pub const MAX_RESULT_LINE: usize = 64 << 10;

/// The refusal of a call that a server does not have. Released servers give no other sign of that, so
/// these words are part of the protocol.
pub const NO_SUCH_CALL: &str = "there is no such call";

/// One client's random name, under which it holds the lease.
pub type Session = u128;

#[derive(Serialize, Deserialize)]
pub struct Verify {
    pub strip_len: u64,
    pub seeds: Vec<u64>,
}

#[derive(Serialize, Deserialize)]
pub struct Pull {
    pub order: RebuildPlan,
    pub helpers: Vec<Location>,
}

pub fn json(value: &impl Serialize) -> Bytes {
    let mut line = serde_json::to_vec(value).expect("messages are plain structs");
    line.push(b'\n');
    line.into()
}

/// Paths are built from the parsed name alone, so no request can name a file outside the node.
pub fn name(folder: &str, id: &str) -> Result<Name> {
    let name = Kind::of_folder(folder).zip(id.parse().ok()).map(|(kind, id)| Name { kind, id });
    name.ok_or_else(|| Error::Refused("that is not the name of an object".into()))
}

/// A line for each object, and a last one that says where any next page starts.
pub fn encode_listing(Page { objects, next }: &Page) -> Bytes {
    let lines = objects.iter().map(|(id, len)| format!("{id} {len}\n"));
    lines.chain(next.iter().map(|from| format!("next {from}\n"))).collect::<String>().into()
}

pub fn decode_listing(bytes: &[u8]) -> Option<Page> {
    let mut page = Page::default();
    for line in str::from_utf8(bytes).ok()?.lines() {
        match line.split_once(' ').filter(|_| page.next.is_none())? {
            ("next", from) if is_page_start(from) => page.next = Some(from.into()),
            (id, len) => page.objects.push((id.parse().ok()?, len.parse().ok()?)),
        }
    }
    Some(page)
}

/// It goes into a URL as it is.
fn is_page_start(text: &str) -> bool {
    (1..=128).contains(&text.len()) && text.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-')
}
