//! Reading sizes and times.

use std::time::Duration;

/// Bytes, or a number with a unit: `K`, `M`, `G`, `T` and `P` are powers of 1024, with or without
/// `iB`, and `KB` to `PB` are powers of 1000. A fraction of a byte is dropped.
pub fn size(text: &str) -> Result<u64, String> {
    let lower = text.trim().to_ascii_lowercase();
    let number = lower.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let (whole, fraction) = number.trim_end().split_once('.').unwrap_or((number.trim_end(), ""));
    let digits = [whole, fraction].concat();
    let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    let Some(unit) = unit(&lower[number.len()..]).filter(|_| is_number) else {
        return Err(format!("{text:?} is not a size, such as 512M, 4T or 1.5TB"));
    };
    // In integers, since a float would make 4.1TB one byte short.
    let push = |sum: u64, digit: u8| sum.checked_mul(10)?.checked_add(u64::from(digit - b'0'));
    let shift = |sum: u64, digit: u8| (sum + u64::from(digit - b'0') * unit) / 10;
    let part = fraction.bytes().rev().fold(0, shift);
    (whole.bytes().try_fold(0, push))
        .and_then(|whole| whole.checked_mul(unit)?.checked_add(part))
        .ok_or_else(|| format!("{text:?} is too large: a size is less than 16 EiB"))
}

fn unit(name: &str) -> Option<u64> {
    if matches!(name, "" | "b") {
        return Some(1);
    }
    let (prefix, rest) = name.split_at_checked(1)?;
    let power = "kmgtp".find(prefix)? as u32 + 1;
    match rest {
        "" | "i" | "ib" => Some(1024u64.pow(power)),
        "b" => Some(1000u64.pow(power)),
        _ => None,
    }
}

/// Seconds, or a number with one of the units `ms`, `s`, `m`, `h` and `d`.
pub fn duration(text: &str) -> Option<Duration> {
    let lower = text.trim().to_ascii_lowercase();
    let number = lower.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let unit = match &lower[number.len()..] {
        "ms" => 0.001,
        "" | "s" | "sec" => 1.0,
        "m" | "min" => 60.0,
        "h" => 3600.0,
        "d" => 86_400.0,
        _ => return None,
    };
    Duration::try_from_secs_f64(number.trim().parse::<f64>().ok()? * unit).ok()
}

/// A time to wait.
pub fn seconds(text: &str) -> Result<Duration, String> {
    duration(text).filter(|time| (0.1..=86_400.0).contains(&time.as_secs_f64())).ok_or_else(|| {
        format!(
            "{text:?} is not a number of seconds from 0.1 to 86400, or such a time as 10s or 2m"
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_exact_in_either_kind_of_unit() {
        for (text, bytes) in [
            ("0", 0),
            ("512", 512),
            ("512B", 512),
            ("64K", 64 << 10),
            ("64kB", 64_000),
            ("3MiB", 3 << 20),
            (" 2 g ", 2 << 30),
            (".5Gi", 1 << 29),
            ("4T", 4 << 40),
            ("1.5TB", 1_500_000_000_000),
            ("4.1TB", 4_100_000_000_000),
            ("0.9999999999999999999999999999999999999999P", (1 << 50) - 1),
            ("18446744073709551615", u64::MAX),
        ] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in ["", "T", ".", "-1", "+1", "1e3", "nan", "1.2.3", "4X", "4TT", "1é", "1 2"] {
            assert!(size(text).unwrap_err().contains("not a size"), "{text}");
        }
        for text in ["18446744073709551616", "16384P"] {
            assert!(size(text).unwrap_err().contains("too large"), "{text}");
        }
    }

    #[test]
    fn times_are_read_with_or_without_a_unit() {
        for (text, millis) in [
            ("10", 10_000),
            ("10s", 10_000),
            ("0.5 S", 500),
            ("2m", 120_000),
            ("250ms", 250),
            ("1d", 86_400_000),
        ] {
            assert_eq!(seconds(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["", "s", "0", "2d", "10x", "-1s", "nan", "inf", "1é"] {
            assert!(seconds(text).is_err(), "{text}");
        }
    }
}
