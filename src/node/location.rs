//! Where a node is, as users write it.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use reqwest::Url;
use serde::{Deserialize, Serialize};

use super::disk::MountInfo;
use super::s3::Bucket;
use super::{Directory, Node, Result, http};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Location {
    Directory(PathBuf),
    /// A node server: a scheme, a host and a port, and nothing else.
    Http(Url),
    /// `prefix` may be empty, and has no slash at either end.
    S3 {
        bucket: String,
        prefix: String,
    },
}

/// What it takes to reach a volume's remote nodes.
#[derive(Debug, Clone, Default)]
pub struct Access {
    pub token_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    /// Lets a writer into a bucket whose last writer did not exit cleanly.
    pub takeover: bool,
    /// Lets a bucket's credentials come from the cloud's metadata service.
    pub instance_credentials: bool,
    /// What a relative path in the environment starts from, since a daemon leaves that directory.
    pub started_in: PathBuf,
}

impl Location {
    /// Reads a location, dropping a final slash. A directory may be relative.
    pub fn parse(text: &str) -> std::result::Result<Location, String> {
        if text.is_empty() {
            return Err("a node's location cannot be empty".into());
        }
        let Some((scheme, rest)) = text.split_once("://") else {
            return Ok(Location::Directory(Path::new(text).components().collect()));
        };
        // These errors do not quote the URL, which may hold a secret.
        if rest.split('/').next().is_some_and(|authority| authority.contains('@')) {
            return Err("a node's URL cannot hold credentials; use --token-file, or AWS_* variables for a bucket".into());
        }
        if rest.contains(['?', '#']) || rest.contains(char::is_control) {
            return Err("a node's URL cannot have a query, a fragment or control characters".into());
        }
        match scheme.to_ascii_lowercase().as_str() {
            "http" | "https" => parse_server(text),
            "s3" => parse_bucket(rest),
            _ => Err(format!(
                "{scheme:?} is no kind of node; give a directory, or an http://, https:// or s3:// URL"
            )),
        }
    }

    pub fn path(&self) -> Option<&Path> {
        match self {
            Location::Directory(path) => Some(path),
            Location::Http(_) | Location::S3 { .. } => None,
        }
    }

    /// Each request to a bucket may cost money, and it says nothing of the disks under it.
    pub fn is_bucket(&self) -> bool {
        matches!(self, Location::S3 { .. })
    }

    /// Where a directory would lie. `None` for other nodes, and where the path cannot be followed,
    /// which whoever uses it will report.
    pub fn mount_info(&self) -> Option<MountInfo> {
        MountInfo::of(self.path()?).ok()
    }

    /// A handle on the node. It does not touch the node yet, so it fails only on bad `access`.
    pub fn connect(&self, access: &Access) -> Result<Arc<dyn Node>> {
        match self {
            Location::Directory(path) => Ok(Arc::new(Directory::new(std::path::absolute(path)?))),
            Location::Http(url) => Ok(Arc::new(http::Remote::new(url, access)?)),
            Location::S3 { bucket, prefix } => Ok(Arc::new(Bucket::new(bucket, prefix, access)?)),
        }
    }
}

fn parse_server(text: &str) -> std::result::Result<Location, String> {
    let url = Url::parse(text.trim_end_matches('/'))
        .map_err(|error| format!("a node's URL is malformed ({error}); write http://HOST:PORT"))?;
    if url.path() != "/" || !url.username().is_empty() || url.password().is_some() {
        return Err("a node's URL ends at its port, since one server is one node".into());
    }
    Ok(Location::Http(url))
}

fn parse_bucket(rest: &str) -> std::result::Result<Location, String> {
    let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    let plain = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
    if !bucket.starts_with(|c: char| c.is_ascii_alphanumeric()) || !bucket.chars().all(plain) {
        return Err(
            "a bucket's name has only letters, digits, dots and dashes; write s3://BUCKET/PREFIX, \
                    and give its server in AWS_ENDPOINT_URL"
                .into(),
        );
    }
    let parts: Vec<&str> = prefix.split('/').filter(|part| !part.is_empty()).collect();
    if parts.iter().any(|part| matches!(*part, "." | "..")) {
        return Err("a prefix in a bucket cannot have . or .. as a part".into());
    }
    Ok(Location::S3 { bucket: bucket.into(), prefix: parts.join("/") })
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Location::Directory(path) => path.display().fmt(f),
            Location::Http(url) => f.pad(url.as_str().trim_end_matches('/')),
            Location::S3 { bucket, prefix } => {
                f.pad(format!("s3://{bucket}/{prefix}").trim_end_matches('/'))
            }
        }
    }
}

impl TryFrom<String> for Location {
    type Error = String;

    fn try_from(text: String) -> std::result::Result<Self, String> {
        Location::parse(&text)
    }
}

impl From<Location> for String {
    fn from(location: Location) -> String {
        location.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_node_has_one_spelling() {
        for (written, normal) in [
            ("HTTP://Host.Example:7070//", "http://host.example:7070"),
            ("https://host:443/", "https://host"),
            ("http://[0:0::1]:7070", "http://[::1]:7070"),
            ("s3://bucket/", "s3://bucket"),
            ("S3://bucket//a b//c/", "s3://bucket/a b/c"),
            ("/disk//gfr/", "/disk/gfr"),
        ] {
            assert_eq!(Location::parse(written).unwrap().to_string(), normal);
            assert_eq!(Location::parse(written), Location::parse(normal));
        }
    }

    #[test]
    fn a_url_with_more_than_a_place_is_refused_without_being_quoted() {
        for text in [
            "http://me:hunter2@host",
            "http:///me:hunter2@host",
            "https://host/?token=hunter2",
            "http://host#hunter2",
            "http://host/hunter2",
            "http://",
            "s3://key:hunter2@bucket/a",
            "s3://key:hunter2/x@bucket/a",
            "s3://bucket/a/../hunter2",
            "s3://../a",
            "s3:///a",
            "ftp://host/hunter2",
        ] {
            assert!(!Location::parse(text).expect_err(text).contains("hunter2"), "{text}");
        }
    }
}
