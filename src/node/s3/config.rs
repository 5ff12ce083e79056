//! A bucket's client, from the `AWS_*` variables. Keys stay in this process, and no error quotes one.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::time::Duration;

use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key, S3ConditionalPut};
use object_store::{BackoffConfig, RetryConfig};
use reqwest::Url;

use super::transport::Transport;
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

fn check_credentials(builder: &AmazonS3Builder, access: &Access) -> Result<()> {
    let has = |key| builder.get_config_value(&key).is_some();
    let missing = match (has(Key::AccessKeyId), has(Key::SecretAccessKey)) {
        (true, true) => return Ok(()),
        (true, false) => "AWS_SECRET_ACCESS_KEY is not set",
        (false, true) => "AWS_ACCESS_KEY_ID is not set",
        // With none of these, `object_store` would ask a metadata service.
        _ if access.instance_credentials => return Ok(()),
        _ if has(Key::WebIdentityTokenFile) && has(Key::RoleArn) => return Ok(()),
        _ => {
            "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or give --instance-credentials to init or attach \
             to use this machine's cloud role"
        }
    };
    Err(Error::Refused(format!("a bucket needs credentials: {missing}")))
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
    if url.scheme() == "http" && !net::is_loopback(&url) {
        net::warn_once(
            "plain S3",
            format_args!(
                "{url} is plain HTTP, so anyone on the way can read the data; use https://"
            ),
        );
    }
    Ok(Some(url))
}

/// The client, and a name for the server that it talks to.
pub fn client(
    bucket: &str,
    access: &Access,
    environment: impl Iterator<Item = (OsString, OsString)>,
) -> Result<(AmazonS3, String)> {
    let text = |(name, value): (OsString, OsString)| {
        Some((name.into_string().ok()?, value.into_string().ok()?.trim().to_owned()))
    };
    let set = |(name, value): &(String, String)| name.starts_with("AWS_") && !value.is_empty();
    let variables: BTreeMap<String, String> = environment.filter_map(text).filter(set).collect();
    let mut builder = AmazonS3Builder::new();
    for (name, value) in &variables {
        let Ok(key) = name.to_ascii_lowercase().parse::<Key>() else { continue };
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
            _ => builder.with_config(key, value),
        };
    }
    check_credentials(&builder, access)?;
    let server = endpoint(&builder)?.map_or("s3".into(), String::from);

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
    Ok((builder.build().map_err(unusable)?, server))
}
