//! A volume's state and margin in one line.

use crate::control::api::{Status, VolumeState};

pub fn count(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub fn headline(status: &Status) -> String {
    let margin = match status.can_lose {
        _ if status.state == VolumeState::Unreadable => {
            "some files need data that the nodes at hand lack".into()
        }
        _ if status.can_lose_fast.is_some() => format!(
            "{} and {} may fail",
            count(status.can_lose_bulk.unwrap_or(0), "more bulk node"),
            count(status.can_lose_fast.unwrap_or(0), "fast node")
        ),
        0 => "no more nodes may fail".into(),
        1 => "1 more node may fail".into(),
        more => format!("any {} may fail", count(more, "more node")),
    };
    let domains = match status.can_lose_domains {
        None => String::new(),
        Some(_) if status.can_lose == 0 => String::new(),
        Some(0) => ", and no whole domain".into(),
        Some(more) => format!(", or any {}", count(more, "whole domain")),
    };
    let reshaping = if status.reshape.is_some() { ", reshaping" } else { "" };
    let unverified = if status.can_lose_verified { "" } else { " (unverified)" };
    format!("{}{reshaping}: {margin}{domains}{unverified}", status.state.name())
}
