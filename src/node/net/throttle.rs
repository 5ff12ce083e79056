//! Waiting as a server asks. One that says "slow down" is alive, so the wait counts as progress.

use std::time::{Duration, SystemTime};

use hyper::header::{HeaderMap, RETRY_AFTER};
use tokio::time::Instant;

use crate::node::Progress;

/// How long a request is sent again. A server that turns it away for longer is of no use.
pub const PATIENCE: Duration = Duration::from_secs(25);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// Well above a second, since some servers take one write a second to a key.
const LONGEST_PAUSE: Duration = Duration::from_secs(3);
const TICK: Duration = Duration::from_millis(100);

/// The waits of one request.
pub struct Throttle {
    until: Instant,
    pause: Duration,
}

/// `Retry-After` holds seconds or a date.
fn retry_after(headers: &HeaderMap, now: SystemTime) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    if let Ok(seconds) = text.parse() {
        return Some(Duration::from_secs(seconds));
    }
    let date = jiff::fmt::rfc2822::parse(text).ok()?.timestamp();
    SystemTime::from(date).duration_since(now).ok()
}

impl Throttle {
    pub fn new(patience: Duration) -> Throttle {
        Throttle { until: Instant::now() + patience, pause: FIRST_PAUSE }
    }

    /// Waits before the next try, after an answer with `headers`. False if time is up.
    pub async fn wait(&mut self, headers: &HeaderMap, progress: &Progress) -> bool {
        progress.tick();
        let asked = retry_after(headers, SystemTime::now()).unwrap_or_default();
        // Calls that were turned away together must not all come back together.
        let pause = asked.max(self.pause.mul_f64(1.0 - fastrand::f64() / 4.0));
        self.pause = (2 * self.pause).min(LONGEST_PAUSE);
        let Some(end) = Instant::now().checked_add(pause).filter(|&end| end <= self.until) else {
            return false;
        };
        while Instant::now() < end {
            tokio::time::sleep_until(end.min(Instant::now() + TICK)).await;
            progress.tick();
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(60);
        let read = |text: &str| {
            let headers = HeaderMap::from_iter([(RETRY_AFTER, text.parse().unwrap())]);
            retry_after(&headers, now).map(|time| time.as_secs())
        };
        assert_eq!(read("7"), Some(7));
        assert_eq!(read("Thu, 01 Jan 1970 00:01:09 GMT"), Some(9));
        assert_eq!(read("Thu, 01 Jan 1970 00:00:09 GMT"), None);
        assert_eq!(read("-1"), None);
    }
}
