//! Which of the nodes that charge for requests a reader asks for news, and when. Pure.
//!
//! Every voter gets every commit, so one such node at a time is enough, and they take turns.

use std::time::Duration;

const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// A journal may end in a torn record, which no reading gets past.
const RETRY: Duration = Duration::from_secs(120);

#[derive(Default)]
pub struct Polling {
    /// When the journal last grew, or was first asked about.
    news_at: Option<Duration>,
    asked_at: Option<Duration>,
    polls: usize,
    /// The length that was last taken for news, and when.
    reported: Option<(u64, Duration)>,
}

impl Polling {
    /// Which of `count` nodes to ask now, if any. The pause is half the time since the last news.
    pub fn next_node(&mut self, count: usize, now: Duration) -> Option<usize> {
        let news_at = *self.news_at.get_or_insert(now);
        let due = |at: Duration| at + (at.saturating_sub(news_at) / 2).min(LONGEST_PAUSE);
        if count == 0 || self.asked_at.is_some_and(|at| now < due(at)) {
            return None;
        }
        self.asked_at = Some(now);
        self.polls += 1;
        Some(self.polls % count)
    }

    /// Whether to read a journal that is `len` bytes long, which is more than has been read.
    pub fn is_news(&mut self, len: u64, now: Duration) -> bool {
        match self.reported {
            Some((reported, at)) if reported == len && now < at + RETRY => return false,
            Some((reported, _)) if reported == len => {}
            _ => self.news_at = Some(now),
        }
        self.reported = Some((len, now));
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nodes_take_turns_ever_more_rarely_until_there_is_news() {
        let mut polling = Polling::default();
        let mut asked = Vec::new();
        for second in 0..50 {
            let now = Duration::from_secs(second);
            asked.extend(polling.next_node(3, now).map(|node| (second, node)));
            if second == 46 {
                assert!(polling.is_news(100, now));
            }
        }
        let (times, nodes): (Vec<u64>, Vec<usize>) = asked.into_iter().unzip();
        assert_eq!(times, [0, 1, 2, 3, 5, 8, 12, 18, 27, 37, 47, 48, 49]);
        assert_eq!(nodes[..4], [1, 2, 0, 1]);
        assert_eq!(
            [50, 166].map(|at| polling.is_news(100, Duration::from_secs(at))),
            [false, true]
        );
    }
}
