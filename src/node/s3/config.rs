//! A bucket's client, from the `AWS_*` variables. No error quotes a key.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key, S3ConditionalPut};
use object_store::{BackoffConfig, RetryConfig};
use reqwest::Url;

use super::access_key::AccessKey;
use super::credentials::{Credentials, HOW_TO_GIVE, Source};
use super::offers::KeyOffer;
use super::transport::{KeyOfCall, Transport};
use crate::node::net::{self, tls};
use crate::node::{Access, Error, Result};

/// Retries are short: the store has other nodes to turn to, and comes back to this one by itself.
/// Throttling is not among them, since the transport waits that out.
const RETRY: RetryConfig = RetryConfig {
    backoff: BackoffConfig {
        init_backoff: Duration::from_millis(50),
        max_backoff: Duration::from_secs(1),
        base: 2.0,
    },
    max_retries: 4,
    retry_timeout: Duration::from_secs(30),
};

type Variables = BTreeMap<String, String>;

/// The `AWS_*` variables that are set, and `HOME`.
fn variables() -> Variables {
    let text = |(name, value): (OsString, OsString)| {
        Some((name.into_string().ok()?, value.into_string().ok()?.trim().to_owned()))
    };
    let is_set = |(name, value): &(String, String)| {
        (name.starts_with("AWS_") || name == "HOME") && !value.is_empty()
    };
    std::env::vars_os().filter_map(text).filter(is_set).collect()
}

fn configure(variables: &Variables, access: &Access) -> Result<AmazonS3Builder> {
    let mut builder = AmazonS3Builder::new();
    for (name, value) in variables {
        let key = match name.as_str() {
            "AWS_EC2_METADATA_SERVICE_ENDPOINT" => Ok(Key::MetadataEndpoint),
            _ => name.to_ascii_lowercase().parse(),
        };
        let Ok(key) = key else { continue };
        // `object_store` panics on a value that does not fit in a header or a host name.
        let fits = |c: char| match key {
            Key::Region | Key::DefaultRegion => c.is_ascii_alphanumeric() || "-_.".contains(c),
            _ => !c.is_control(),
        };
        if !value.chars().all(fits) {
            return Err(Error::Refused(format!("{name} holds a character that cannot be in it")));
        }
        builder = match key {
            Key::WebIdentityTokenFile | Key::ContainerAuthorizationTokenFile => {
                builder.with_config(key, access.started_in.join(value).to_string_lossy())
            }
            Key::MetadataEndpoint => builder.with_config(key, value.trim_end_matches('/')),
            _ => builder.with_config(key, value),
        };
    }
    Ok(builder)
}

/// Without a key or a web identity, `object_store` would ask a metadata service. That happens only
/// if the user has asked for it.
fn source(builder: &AmazonS3Builder, variables: &Variables, access: &Access) -> Source {
    let value = |key| builder.get_config_value(&key);
    let has = |key| value(key).is_some();
    let unset = |name| Source::Missing(format!("{name} is not set"));
    let has_web_identity = has(Key::WebIdentityTokenFile) && has(Key::RoleArn);
    match (value(Key::AccessKeyId), value(Key::SecretAccessKey)) {
        (Some(id), Some(secret)) => {
            Source::Variables(AccessKey { id, secret, session_token: value(Key::Token) })
        }
        (Some(_), None) => unset("AWS_SECRET_ACCESS_KEY"),
        (None, Some(_)) => unset("AWS_ACCESS_KEY_ID"),
        _ if has_web_identity || access.instance_credentials => {
            Source::Role(builder.clone().into())
        }
        _ => shared_file(variables, access),
    }
}

fn shared_file(variables: &Variables, access: &Access) -> Source {
    let named = variables.get("AWS_SHARED_CREDENTIALS_FILE");
    let profile = variables.get("AWS_PROFILE");
    let path = named.map_or("~/.aws/credentials", String::as_str);
    let path = match (path.strip_prefix("~/"), variables.get("HOME")) {
        (None, _) => path.into(),
        (Some(inside), Some(home)) => Path::new(home).join(inside),
        (Some(_), None) => return Source::Missing(HOW_TO_GIVE.into()),
    };
    Source::File {
        path: access.started_in.join(path),
        profile: profile.map_or("default", String::as_str).into(),
    }
}

/// The server, if it is not Amazon's.
fn endpoint(builder: &AmazonS3Builder) -> Result<Option<Url>> {
    let value = |key| builder.get_config_value(&key);
    let Some(text) = value(Key::S3Endpoint).or_else(|| value(Key::Endpoint)) else {
        return Ok(None);
    };
    let plain = |url: &Url| {
        matches!(url.scheme(), "http" | "https")
            && !text.contains(['@', '?', '#'])
            && text.parse::<hyper::Uri>().is_ok()
    };
    let url = Url::parse(&text).ok().filter(plain).ok_or_else(|| {
        Error::Refused(
            "AWS_ENDPOINT_URL must be like https://HOST:PORT, without credentials".into(),
        )
    })?;
    Ok(Some(url))
}

fn server_name(endpoint: Option<Url>) -> String {
    endpoint.map_or("s3".into(), String::from)
}

/// The key that the environment gives, unless that is a role's, which a daemon can get for itself.
pub fn key_offer(access: &Access) -> Option<KeyOffer> {
    let variables = variables();
    let builder = configure(&variables, access).ok()?;
    let server = server_name(endpoint(&builder).ok()?);
    Some(KeyOffer { server, key: source(&builder, &variables, access).local_key()? })
}

/// The client, its credentials, and a name for the server that it talks to.
pub fn client(bucket: &str, access: &Access) -> Result<(AmazonS3, Credentials, String)> {
    let variables = variables();
    let builder = configure(&variables, access)?;
    let endpoint = endpoint(&builder)?;
    if let Some(url) = &endpoint {
        net::warn_if_plain(url, "the data");
    }
    let server = server_name(endpoint);

    // The volume's CA may be for its node servers alone, so the system's still count.
    let mut trust = tls::Trust { system: true, private: Vec::new() };
    let bundle = variables.get("AWS_CA_BUNDLE").map(|file| access.started_in.join(file));
    for file in access.ca_file.iter().chain(&bundle) {
        trust.private.extend(tls::certificates(file)?);
    }
    let builder = builder
        .with_bucket_name(bucket)
        .with_conditional_put(S3ConditionalPut::ETagMatch)
        .with_retry(RETRY)
        .with_http_connector(Transport::new(&trust)?);
    let unusable = |error| Error::Refused(format!("the AWS_* variables are unusable: {error}"));
    let credentials = Credentials::new(source(&builder, &variables, access), &server);
    let store = builder.with_credentials(Arc::new(KeyOfCall)).build().map_err(unusable)?;
    Ok((store, credentials, server))
}
