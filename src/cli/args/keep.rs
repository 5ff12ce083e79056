//! The value of `--keep`.

use crate::fs::{Keep, Period};

pub fn keep(text: &str) -> Result<Keep, String> {
    let mut keep = Keep::default();
    for part in text.split(',').map(str::trim).filter(|part| !part.is_empty()) {
        let (name, count) = part.split_once('=').unwrap_or((part, ""));
        let period = Period::ALL.into_iter().find(|it| it.name().eq_ignore_ascii_case(name.trim()));
        let Some((period, count)) = period.zip(count.trim().parse().ok()) else {
            return Err(format!(
                "{part:?} is not minutely, frequent, hourly, daily, weekly, monthly or yearly with a count, as in daily=7"
            ));
        };
        let earlier = keep.0.insert(period, count);
        if earlier.is_some() {
            return Err(format!("{} is given twice", period.name()));
        }
    }
    if keep.0.values().all(|&count| count == 0) {
        return Err("that keeps nothing; give a count above 0, as in daily=7".into());
    }
    Ok(keep)
}
