//! Sending alarms to an ntfy topic or a webhook.
//!
//! Events only make a message due. It tells how the volume stands when it is sent, so one that has to wait
//! or to be tried again is never out of date, and a flapping node makes no queue.

use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde_json::json;

use super::events::{ChangeDetector, Notification, RateLimiter};
use super::job_ends::Outcome;
use super::status_cache::{INTERVAL, StatusCache};
use crate::control::api::{NodeState, Status, VolumeState};
use crate::control::volume::Alerts;
use crate::node::post;

/// ntfy makes a longer one an attachment, and Discord refuses it.
const LONGEST: usize = 1900;
const LONGEST_WAIT: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Channel {
    Ntfy,
    Webhook,
}

fn message(events: &[&str], status: &Status) -> String {
    let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let head = format!(
        "{} on {host} is {}, and can lose {} more",
        status.volume,
        status.state.name(),
        status.can_lose
    );
    let troubled = status.nodes.iter().filter(|node| node.state != NodeState::Online);
    let disks = troubled
        .filter_map(|node| Some(format!("node {} is on {}", node.number, node.disk_name()?)));
    let lines =
        events.contains(&"test").then(|| "This is a test.".into()).into_iter().chain([head]);
    let lines = lines.chain(disks).chain(status.alarms.iter().chain(&status.problems).cloned());
    let text = Vec::from_iter(lines.chain(status.next.iter().map(|next| format!("next: {next}"))))
        .join("\n");
    text.char_indices().take_while(|&(at, _)| at < LONGEST).map(|(_, c)| c).collect()
}

impl Channel {
    pub const ALL: [Channel; 2] = [Channel::Ntfy, Channel::Webhook];

    pub fn name(self) -> &'static str {
        if self == Channel::Ntfy { "ntfy" } else { "webhook" }
    }

    pub fn url(self, alerts: &Alerts) -> Option<&str> {
        if self == Channel::Ntfy { alerts.ntfy.as_deref() } else { alerts.webhook.as_deref() }
    }

    pub fn send(self, url: &str, events: &[&str], status: &Status) -> Result<()> {
        let text = message(events, status);
        let is_well = status.state == VolumeState::Healthy && status.alarms.is_empty();
        let sent = match self {
            Channel::Ntfy => post(
                url,
                &[("title", "gfrfs"), ("priority", if is_well { "default" } else { "high" })],
                text,
            ),
            Channel::Webhook => {
                // Slack reads `text`, and Discord `content`.
                let body = json!({
                    "text": text, "content": text, "allowed_mentions": {"parse": []},
                    "events": events, "volume": status.volume, "state": status.state, "can_lose": status.can_lose,
                });
                post(url, &[("content-type", "application/json")], body.to_string())
            }
        };
        sent.with_context(|| format!("cannot send to the {} URL", self.name()))
    }
}

/// What one channel has yet to be told.
#[derive(Default)]
struct Outbox {
    events: BTreeSet<&'static str>,
    limiter: RateLimiter,
    /// The worst that it has been told in the last day, and when.
    worst: Option<((bool, isize, usize), Duration)>,
    /// After a failure: when to try again, and how long that wait was.
    retry: Option<(Duration, Duration)>,
}

impl Outbox {
    fn is_due(&mut self, status: &Status, now: Duration) -> bool {
        if self.events.is_empty() {
            return false;
        } else if let Some((at, _)) = self.retry {
            return now >= at;
        }
        let gravity = (
            status.state == VolumeState::Unreadable,
            -(status.can_lose as isize),
            status.alarms.len(),
        );
        let is_worse = self
            .worst
            .is_none_or(|(worst, at)| gravity > worst || now >= at + Duration::from_secs(86_400));
        if is_worse {
            self.worst = Some((gravity, now));
        }
        self.limiter.passes(now) || is_worse
    }

    fn send(&mut self, channel: Channel, url: &str, status: &Status, now: Duration) {
        match channel.send(url, &Vec::from_iter(self.events.iter().copied()), status) {
            Ok(()) => (self.events, self.retry) = Default::default(),
            Err(error) => {
                if self.retry.is_none() {
                    log::warn!("{error:#}; it will be tried again");
                }
                let wait = self.retry.map_or(INTERVAL, |(_, wait)| LONGEST_WAIT.min(2 * wait));
                self.retry = Some((now + wait, wait));
            }
        }
    }
}

/// A job that has simply finished is no news for a phone.
fn is_news(notification: &Notification) -> bool {
    notification.events != ["job"]
        || notification
            .jobs
            .iter()
            .any(|job| matches!(job.outcome, Outcome::Failed | Outcome::Stalled))
}

/// Watches a writer for as long as this is kept. It costs a look at one file until a URL is set.
pub struct Notifier {
    _stop: mpsc::Sender<()>,
}

impl Notifier {
    pub fn start(dir: PathBuf, cache: Arc<StatusCache>) -> io::Result<Notifier> {
        let (_stop, stopped) = mpsc::channel();
        let watch = move || {
            let (began, mut detector, mut is_unusable) =
                (Instant::now(), ChangeDetector::new(true), false);
            let mut outboxes = Channel::ALL.map(|channel| (channel, Outbox::default()));
            while stopped.recv_timeout(INTERVAL) == Err(mpsc::RecvTimeoutError::Timeout) {
                let alerts = Alerts::load(&dir);
                if let (false, Err(error)) =
                    (std::mem::replace(&mut is_unusable, alerts.is_err()), &alerts)
                {
                    log::warn!("no alarm can be sent: {error:#}");
                }
                let Some(alerts) = alerts.ok().filter(|it| !it.is_empty()) else { continue };
                let status = cache.no_older_than(INTERVAL / 2);
                let news = detector.observe(&status, began.elapsed(), false).filter(is_news);
                for (channel, outbox) in &mut outboxes {
                    let Some(url) = channel.url(&alerts) else { continue };
                    outbox.events.extend(news.iter().flat_map(|it| &it.events));
                    if outbox.is_due(&status, began.elapsed()) {
                        outbox.send(*channel, url, &status, began.elapsed());
                    }
                }
            }
        };
        std::thread::Builder::new().name("gfrfs-alarms".into()).spawn(watch)?;
        Ok(Notifier { _stop })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flapping_node_makes_few_messages_and_a_second_loss_is_told_at_once() {
        let mut outbox = Outbox::default();
        let mut is_sent = |can_lose, at| {
            outbox.events.insert("state");
            outbox.is_due(&Status { can_lose, ..Status::default() }, Duration::from_secs(at))
        };
        assert_eq!((0..3600).filter(|&at| is_sent(1 + at as usize % 2, at)).count(), 7);
        assert!(!is_sent(1, 3600) && is_sent(0, 3601));
    }
}
