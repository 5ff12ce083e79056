//! Sending alarms to an ntfy topic or a webhook.
//!
//! Events only make a message due. It tells how the volume stands when it is sent, so one that has to wait
//! or to be tried again is never out of date, and a flapping node makes no queue.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde_json::json;

use super::events::{ChangeDetector, Notification, RateLimiter};
use super::job_ends::Outcome;
use super::status_cache::{INTERVAL, StatusCache};
use crate::control::api::{NodeState, Status, VolumeState};
use crate::control::messages::{advice, headline};
use crate::control::volume::Alerts;
use crate::node::post;

/// ntfy makes a longer one an attachment, and Discord refuses it.
const LONGEST: usize = 1900;
const DAY: Duration = Duration::from_secs(86_400);
const LONGEST_WAIT: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Channel {
    Ntfy,
    Webhook,
}

/// What has happened since a channel was last told.
#[derive(Default)]
pub struct News {
    pub events: BTreeSet<&'static str>,
    /// What the status no longer shows.
    pub notes: Vec<String>,
}

/// The most urgent comes first, since a phone shows only the start.
fn message(news: &News, status: &Status) -> String {
    let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let state = format!("{} on {host} is {}", status.volume, headline(status));
    let is_healthy = status.state == VolumeState::Healthy && status.problems.is_empty();
    let troubled = status.nodes.iter().filter(|node| node.state != NodeState::Online);
    let disks = troubled.filter_map(|node| {
        Some(format!("the disk of node {}: {}", node.number, node.disk_name()?))
    });
    let test = news.events.contains("test").then(|| "This is a test.".into());
    let troubles = status
        .problems
        .iter()
        .cloned()
        .chain(disks)
        .chain(news.notes.iter().chain(&status.alarms).cloned());
    let mut lines = Vec::from_iter(troubles);
    lines.insert(if is_healthy { lines.len() } else { 0 }, state);
    let lines = test.into_iter().chain(lines);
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

    pub fn send(self, url: &str, news: &News, status: &Status) -> Result<()> {
        let text = message(news, status);
        let is_well = status.state == VolumeState::Healthy
            && status.alarms.is_empty()
            && news.notes.is_empty();
        let title = if is_well { "gfrfs: all is well" } else { "gfrfs needs attention" };
        let sent = match self {
            Channel::Ntfy => post(
                url,
                &[("title", title), ("priority", if is_well { "default" } else { "high" })],
                text,
            ),
            Channel::Webhook => {
                // Slack reads `text`, and Discord `content`.
                let body = json!({
                    "text": text, "content": text, "allowed_mentions": {"parse": []},
                    "events": news.events, "volume": status.volume, "state": status.state, "can_lose": status.can_lose,
                });
                post(url, &[("content-type", "application/json")], body.to_string())
            }
        };
        sent.with_context(|| format!("cannot send to the {} URL", self.name()))
    }
}

/// How bad each of several things is.
type Gravity = [isize; 4];

fn gravity(status: &Status) -> Gravity {
    let disks = status.nodes.iter().map(|node| isize::from(node.disk_health().severity()));
    let is_unreadable = status.state == VolumeState::Unreadable;
    [is_unreadable.into(), -(status.can_lose as isize), status.alarms.len() as isize, disks.sum()]
}

/// What one channel has yet to be told.
#[derive(Default)]
struct Outbox {
    news: News,
    limiter: RateLimiter,
    /// The worst of each thing that it has been told in the last day, and when that day began.
    worst: Option<(Gravity, Duration)>,
    /// After a failure: when to try again, and how long that wait was.
    retry: Option<(Duration, Duration)>,
}

impl Outbox {
    fn add(&mut self, notification: Notification) {
        self.news.events.extend(notification.events);
        self.news.notes.extend(notification.released.iter().map(advice::released_disk));
    }

    fn is_due(&mut self, status: &Status, now: Duration) -> bool {
        if self.news.events.is_empty() {
            return false;
        } else if let Some((at, _)) = self.retry {
            return now >= at;
        }
        let (gravity, told) = (gravity(status), self.worst.filter(|&(_, at)| now < at + DAY));
        let (worst, since) = told.unwrap_or((gravity, now));
        let new = std::array::from_fn(|at| worst[at].max(gravity[at]));
        self.worst = Some((new, since));
        self.limiter.passes(now) || told.is_none() || new != worst || !self.news.notes.is_empty()
    }

    fn send(&mut self, channel: Channel, url: &str, status: &Status, now: Duration) -> Result<()> {
        let sent = channel.send(url, &self.news, status);
        if sent.is_ok() {
            (self.news, self.retry) = Default::default();
        } else {
            let wait = self.retry.map_or(INTERVAL, |(_, wait)| LONGEST_WAIT.min(2 * wait));
            self.retry = Some((now + wait, wait));
        }
        sent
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

/// It costs a look at one file until a URL is set. When it is `stopped`, it sends what is waiting, once.
fn watch(channel: Channel, dir: &Path, cache: &StatusCache, stopped: &mpsc::Receiver<()>) {
    let (began, mut detector, mut outbox) =
        (Instant::now(), ChangeDetector::new(true), Outbox::default());
    let (mut is_unusable, mut is_last) = (false, false);
    while !is_last {
        is_last = stopped.recv_timeout(INTERVAL) != Err(mpsc::RecvTimeoutError::Timeout);
        let alerts = Alerts::load(dir);
        if let (false, Err(error)) = (std::mem::replace(&mut is_unusable, alerts.is_err()), &alerts)
        {
            log::warn!("no alarm can be sent by {}: {error:#}", channel.name());
        }
        let Some(url) = alerts.as_ref().ok().and_then(|it| channel.url(it)) else { continue };
        let status = cache.no_older_than(if is_last { Duration::ZERO } else { INTERVAL / 2 });
        let now = began.elapsed();
        if let Some(notification) = detector.observe(&status, now, is_last).filter(is_news) {
            outbox.add(notification);
        }
        let has_failed = outbox.retry.is_some();
        if outbox.is_due(&status, now) || is_last && !outbox.news.events.is_empty() {
            match outbox.send(channel, url, &status, began.elapsed()) {
                Err(error) if is_last => {
                    log::warn!("{error:#}; the volume is unmounted, so that alarm is lost")
                }
                Err(error) if !has_failed => log::warn!("{error:#}; it will be tried again"),
                _ => {}
            }
        }
    }
}

/// Watches a writer, with a thread for each channel, so that one which hangs does not hold the other up.
pub struct Notifier(Vec<(mpsc::Sender<()>, JoinHandle<()>)>);

impl Notifier {
    pub fn start(dir: &Path, cache: &Arc<StatusCache>) -> io::Result<Notifier> {
        let start = |channel| {
            let (dir, cache, (stop, stopped)) = (dir.to_owned(), cache.clone(), mpsc::channel());
            let thread = std::thread::Builder::new().name("gfrfs-alarms".into());
            Ok((stop, thread.spawn(move || watch(channel, &dir, &cache, &stopped))?))
        };
        Channel::ALL.into_iter().map(start).collect::<io::Result<_>>().map(Notifier)
    }

    pub fn finish(self) {
        let threads = Vec::from_iter(self.0.into_iter().map(|(_stop, thread)| thread));
        if threads.into_iter().filter_map(|thread| thread.join().err()).count() > 0 {
            log::error!("a thread that sends alarms had panicked");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flapping_node_makes_few_messages_and_a_second_loss_is_told_at_once() {
        let mut outbox = Outbox::default();
        let mut is_sent = |can_lose, at| {
            outbox.news.events.insert("state");
            outbox.is_due(&Status { can_lose, ..Status::default() }, Duration::from_secs(at))
        };
        assert_eq!((0..3600).filter(|&at| is_sent(1 + at as usize % 2, at)).count(), 7);
        assert!(!is_sent(1, 3600) && is_sent(0, 3601));
        let alarmed =
            Status { can_lose: 2, alarms: vec!["a disk is failing".into()], ..Status::default() };
        assert!(
            [3602, 3603].map(|at| outbox.is_due(&alarmed, Duration::from_secs(at)))
                == [true, false]
        );
    }
}
