//! When a schedule takes a snapshot, and which ones it keeps. Pure.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Period {
    Minutely,
    /// A quarter of an hour.
    Frequent,
    Hourly,
    Daily,
    Weekly,
    Monthly,
    Yearly,
}

/// For how many of each period the last snapshot is kept. Periods without one do not count.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keep(pub BTreeMap<Period, usize>);

fn moment(seconds: i64) -> Timestamp {
    Timestamp::from_second(seconds).unwrap_or_default()
}

/// In UTC.
pub fn stamp(seconds: i64) -> String {
    moment(seconds).strftime("%Y.%m.%d-%H.%M.%S").to_string()
}

/// As Samba's Previous Versions expect it.
pub fn name(seconds: i64) -> String {
    format!("@GMT-{}", stamp(seconds))
}

impl Period {
    pub const ALL: [Self; 7] = [
        Self::Minutely,
        Self::Frequent,
        Self::Hourly,
        Self::Daily,
        Self::Weekly,
        Self::Monthly,
        Self::Yearly,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Minutely => "minutely",
            Self::Frequent => "frequent",
            Self::Hourly => "hourly",
            Self::Daily => "daily",
            Self::Weekly => "weekly",
            Self::Monthly => "monthly",
            Self::Yearly => "yearly",
        }
    }

    /// The same for all times in one such period. An hour that a change of clocks repeats is another.
    fn of(self, seconds: i64, zone: &TimeZone) -> String {
        let pattern = match self {
            // Every zone is a whole number of these from UTC.
            Self::Minutely => return seconds.div_euclid(60).to_string(),
            Self::Frequent => return seconds.div_euclid(15 * 60).to_string(),
            Self::Hourly => "%F %H %z",
            Self::Daily => "%F",
            Self::Weekly => "%G %V",
            Self::Monthly => "%Y %m",
            Self::Yearly => "%Y",
        };
        moment(seconds).to_zoned(zone.clone()).strftime(pattern).to_string()
    }
}

impl Keep {
    fn periods(&self) -> impl Iterator<Item = (Period, usize)> {
        self.0.iter().map(|(&period, &count)| (period, count)).filter(|&(_, count)| count > 0)
    }

    /// Whether some period that `now` is in has none of the snapshots `taken`.
    pub fn is_due(&self, taken: &[i64], now: i64, zone: &TimeZone) -> bool {
        self.periods().any(|(period, _)| {
            let present = period.of(now, zone);
            taken.iter().all(|&time| period.of(time, zone) != present)
        })
    }

    /// The places in `taken` of those that it does not keep. One from after `now` shows that some
    /// clock is wrong, so it stays, and takes no other's place.
    pub fn expired(&self, taken: &[i64], now: i64, zone: &TimeZone) -> Vec<usize> {
        let mut past = Vec::from_iter((0..taken.len()).filter(|&at| taken[at] <= now));
        past.sort_by_key(|&at| taken[at]);
        let mut kept = BTreeSet::from_iter(past.last().copied());
        for (period, count) in self.periods() {
            let mut latest = Vec::from_iter(past.iter().rev().copied());
            latest.dedup_by_key(|&mut at| period.of(taken[at], zone));
            kept.extend(latest.into_iter().take(count));
        }
        past.retain(|at| !kept.contains(at));
        past
    }

    /// The same for times of arrival, in order. It keeps the first of each period, which no later one can
    /// push out, and the last of all.
    pub fn expired_arrivals(&self, arrived: &[i64], zone: &TimeZone) -> Vec<usize> {
        let mut kept = BTreeSet::from_iter(arrived.len().checked_sub(1));
        for (period, count) in self.periods() {
            let mut seen = BTreeSet::new();
            let firsts = (0..arrived.len()).filter(|&at| seen.insert(period.of(arrived[at], zone)));
            kept.extend(Vec::from_iter(firsts).into_iter().rev().take(count));
        }
        (0..arrived.len()).filter(|at| !kept.contains(at)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: i64 = 3600;

    fn seconds(text: &str) -> i64 {
        text.parse::<Timestamp>().unwrap().as_second()
    }

    /// The names that are left after a run at each of `times`.
    fn run(
        keep: &[(Period, usize)],
        zone: &TimeZone,
        times: impl Iterator<Item = i64>,
    ) -> Vec<String> {
        let keep = Keep(keep.iter().copied().collect());
        let mut taken = Vec::new();
        for now in times {
            if keep.is_due(&taken, now, zone) {
                taken.push(now);
            }
            let expired =
                Vec::from_iter(keep.expired(&taken, now, zone).into_iter().map(|at| taken[at]));
            taken.retain(|time| !expired.contains(time));
        }
        taken.into_iter().map(|time| name(time)[5..18].to_owned()).collect()
    }

    #[test]
    fn it_keeps_the_last_of_each_period() {
        let keep =
            [(Period::Hourly, 2), (Period::Daily, 3), (Period::Weekly, 2), (Period::Monthly, 3)];
        let times = (seconds("2026-01-01T00:05Z")..seconds("2026-04-16T10:00Z")).step_by(1800);
        let expected = [
            "2026.02.28-23",
            "2026.03.31-23",
            "2026.04.12-23",
            "2026.04.14-23",
            "2026.04.15-23",
            "2026.04.16-08",
            "2026.04.16-09",
        ];
        assert_eq!(run(&keep, &TimeZone::UTC, times), expected);
    }

    #[test]
    fn periods_can_be_shorter_than_an_hour() {
        let keep = Keep([(Period::Minutely, 2), (Period::Frequent, 3)].into());
        let taken = Vec::from_iter((0..50).map(|minute| minute * 60));
        let expired = keep.expired(&taken, 50 * 60, &TimeZone::UTC);
        assert_eq!(Vec::from_iter((0..50).filter(|at| !expired.contains(at))), [29, 44, 48, 49]);
        assert!(!keep.is_due(&taken, 49 * 60 + 59, &TimeZone::UTC));
        assert!(keep.is_due(&taken, 50 * 60, &TimeZone::UTC));
    }

    #[test]
    fn days_are_local_and_a_repeated_hour_counts() {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let times = || (0..6).map(|hours| seconds("2026-10-24T20:30Z") + hours * HOUR);
        assert_eq!(run(&[(Period::Daily, 9)], &zone, times()), ["2026.10.24-20", "2026.10.24-22"]);
        assert_eq!(run(&[(Period::Hourly, 9)], &zone, times()).len(), 6);
    }

    #[test]
    fn a_wrong_clock_costs_no_more_than_one_run() {
        let keep = [(Period::Hourly, 3)];
        let times =
            [0, 1, 2, 90_000, 3, 4].map(|hours| seconds("2026-01-01T00:00Z") + hours * HOUR);
        let expected = ["2026.01.01-02", "2036.04.08-00", "2026.01.01-03", "2026.01.01-04"];
        assert_eq!(run(&keep, &TimeZone::UTC, times.into_iter()), expected);
    }
}
