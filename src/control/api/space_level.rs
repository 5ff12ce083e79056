//! How full a volume is.

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SpaceLevel {
    #[default]
    Ok,
    Low,
    Full,
}

impl SpaceLevel {
    pub const ALL: [Self; 3] = [Self::Ok, Self::Low, Self::Full];

    pub fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Low => "low",
            Self::Full => "full",
        }
    }

    pub fn of(free: u64, total: u64) -> SpaceLevel {
        match free {
            _ if free < (1 << 20).min(total / 50).max(1) => Self::Full,
            _ if free < total / 10 => Self::Low,
            _ => Self::Ok,
        }
    }

    /// The level that follows `self`. It falls only well past the threshold, so that a volume that
    /// hovers there raises no further events.
    pub fn with_hysteresis(self, free: u64, total: u64) -> SpaceLevel {
        self.min(SpaceLevel::of(free.saturating_sub(total / 20), total))
    }
}

#[cfg(test)]
mod tests {
    use super::SpaceLevel::{self, Full, Low, Ok};

    #[test]
    fn a_level_falls_only_well_past_its_threshold() {
        let gib = |count: u64| count << 30;
        let free = [0, 4, 9, 11, 16].map(gib);
        assert_eq!(free.map(|free| SpaceLevel::of(free, gib(100))), [Full, Low, Low, Ok, Ok]);
        assert_eq!(
            free.map(|free| Full.with_hysteresis(free, gib(100))),
            [Full, Full, Low, Low, Ok]
        );
        assert_eq!(free.map(|free| Low.with_hysteresis(free, gib(100))), [Low, Low, Low, Low, Ok]);
    }
}
