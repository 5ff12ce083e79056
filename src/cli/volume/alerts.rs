//! The settings `ntfy` and `webhook`. No message repeats their values.

use std::path::Path;

use anyhow::{Context, Result};
use reqwest::Url;

use crate::cli::args::Usage;
use crate::control::monitor::Channel;
use crate::control::volume::Alerts;

/// The channel that a `KEY=VALUE` is for, if any, and the value.
pub fn of(text: &str) -> Option<(Channel, String)> {
    let (key, value) = text.split_once('=')?;
    let channel = Channel::ALL.into_iter().find(|it| it.name().eq_ignore_ascii_case(key.trim()))?;
    Some((channel, value.trim().into()))
}

fn url(channel: Channel, value: &str) -> Result<Option<String>> {
    let text = match value.strip_prefix('@') {
        Some(path) => {
            std::fs::read_to_string(path).with_context(|| format!("cannot read {path:?}"))?
        }
        None if value.eq_ignore_ascii_case("none") => return Ok(None),
        None => value.into(),
    };
    let url = Url::parse(text.trim_start_matches('\u{feff}').trim())
        .ok()
        .filter(|it| matches!(it.scheme(), "http" | "https"));
    let hint = || {
        Usage(format!(
            "{} takes an http:// or https:// URL, @FILE for a file with one, or none",
            channel.name()
        ))
    };
    Ok(Some(url.ok_or_else(hint)?.into()))
}

pub fn set(dir: &Path, changes: &[(Channel, String)]) -> Result<()> {
    let mut alerts = Alerts::load(dir)?;
    for (channel, value) in changes {
        *if *channel == Channel::Ntfy { &mut alerts.ntfy } else { &mut alerts.webhook } =
            url(*channel, value)?;
    }
    alerts.save(dir)
}

/// Those that are set, each with only its host.
pub fn shown(dir: &Path) -> Result<Vec<(&'static str, String)>> {
    let alerts = Alerts::load(dir)?;
    let hide = |url: &str| {
        Url::parse(url)
            .map_or("...".into(), |it| format!("{}/...", it.origin().ascii_serialization()))
    };
    Ok(Channel::ALL.iter().filter_map(|it| Some((it.name(), hide(it.url(&alerts)?)))).collect())
}
