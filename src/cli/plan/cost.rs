//! What a way of storing data costs, and the baselines that layouts are compared with.

use serde::Serialize;

use crate::scheme::tradeoff::blind_packets;
use crate::scheme::{Layout, Point};

#[derive(Clone, Copy, Serialize)]
pub(super) struct Cost {
    pub survives: usize,
    pub stored_per_byte: f64,
    pub usable_share: f64,
    pub sent_per_byte_lost: f64,
}

/// Another way to survive as many losses on as many nodes.
#[derive(Serialize)]
pub(super) struct Alternative {
    pub name: String,
    pub helpers: usize,
    #[serde(flatten)]
    pub cost: Cost,
}

impl Cost {
    fn new(survives: usize, stored_per_byte: f64, sent_per_byte_lost: f64) -> Cost {
        Cost { survives, stored_per_byte, usable_share: 1.0 / stored_per_byte, sent_per_byte_lost }
    }

    pub(super) fn of(layout: &Layout) -> Cost {
        Cost::new(layout.survives(), layout.overhead(), layout.repair_traffic())
    }

    /// The cost of blind repair with the layout's n, d and point.
    pub(super) fn blind(layout: &Layout, k: usize) -> Cost {
        let n = layout.n();
        let d = layout.d();
        match layout.point() {
            Point::Mbr => Cost::new(n - k.min(d), (n * d) as f64 / blind_packets(k, d) as f64, 1.0),
            Point::Msr => Cost::of(layout),
        }
    }
}

/// Reed-Solomon and plain copies.
pub(super) fn baselines(n: usize, survives: usize) -> [Alternative; 2] {
    let k = n - survives;
    let copies = if survives == 0 { "1 copy".into() } else { format!("{} copies", survives + 1) };
    [
        Alternative {
            name: format!("Reed-Solomon {k}+{survives}"),
            helpers: k,
            cost: Cost::new(survives, n as f64 / k as f64, k as f64),
        },
        Alternative {
            name: copies,
            helpers: 1,
            cost: Cost::new(survives, (survives + 1) as f64, 1.0),
        },
    ]
}

pub(super) const COST_HEADER: [&str; 5] =
    ["Helpers", "Survives", "Usable", "Stored/byte", "Sent/byte lost"];

pub(super) fn cost_cells(helpers: usize, cost: &Cost) -> Vec<String> {
    vec![
        helpers.to_string(),
        format!("any {}", cost.survives),
        format!("{:.1}%", 100.0 * cost.usable_share),
        format!("{:.2}", cost.stored_per_byte),
        format!("{:.2}", cost.sent_per_byte_lost),
    ]
}
