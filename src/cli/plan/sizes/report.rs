//! Everything that `plan` knows about a pool. Serialized, it is the output of `--json`.

use serde::Serialize;

use super::auto::{Auto, raid6_holds, snapraid_holds};
use crate::cli::args::{DomainArg, IndexedDomains, LayoutArgs, Usage, policy};
use crate::cli::plan::layouts::{degraded_from, init_command};
use crate::control::api::shell_word;
use crate::pool::{Infeasible, Planner, Policy, domain_holding_majority, repair_traffic};
use crate::scheme::{Layout, Point};

#[derive(Serialize)]
pub struct Pool {
    /// At the point that is given, or else at `mbr`.
    usable_bytes: u64,
    pub point: Point,
    /// Only where `auto` is asked for.
    cold_point: Option<Point>,
    /// Whether the arguments would make an `auto` pool.
    #[serde(skip)]
    pub is_auto: bool,
    pub survive: usize,
    pub total_bytes: u64,
    pub nodes: Vec<Disk>,
    /// The smallest loss that is survived but leaves no majority.
    pub degraded_from: Option<usize>,
    /// A domain whose loss leaves no majority.
    pub degraded_by_domain: Option<String>,
    /// `mbr` first. A fixed layout may have no counterpart at the other point.
    pub points: Vec<Outcome>,
    /// A fixed layout has none.
    pub auto: Option<Auto>,
    /// What others hold on these disks, where they can use them.
    pub raid6_bytes: Option<u64>,
    pub snapraid_bytes: Option<u64>,
}

#[derive(Serialize)]
pub struct Disk {
    pub number: usize,
    pub size_bytes: u64,
    pub domain: Option<String>,
}

/// The full pool at one point.
#[derive(Serialize)]
pub struct Outcome {
    pub point: Point,
    pub usable_bytes: u64,
    pub unused_bytes: u64,
    /// The mean over all that is stored, if anything is.
    pub sent_per_byte_lost: Option<f64>,
    pub can_heal: bool,
    pub layouts: Vec<Share>,
    pub nodes: Vec<Use>,
    pub init: String,
}

/// The bytes of files in one layout.
#[derive(Serialize)]
pub struct Share {
    #[serde(flatten)]
    pub layout: Layout,
    pub bytes: u64,
}

#[derive(Serialize)]
pub struct Use {
    pub given_bytes: u64,
    pub unused_bytes: u64,
}

/// The same promise at the other point, if there is a layout for it.
fn at_other_point(policy: &Policy) -> Option<Policy> {
    let point = if policy.point == Point::Mbr { Point::Msr } else { Point::Mbr };
    let Some(layout) = &policy.layout else { return Some(Policy { point, ..policy.clone() }) };
    let n = Some(layout.n());
    let k = Some(layout.k());
    let args = LayoutArgs { n, k, point: Some(point.into()), ..LayoutArgs::default() };
    args.complete(None, None).ok().map(Policy::fixed)
}

impl Pool {
    pub fn new(
        sizes: &[u64],
        survive: Option<usize>,
        domains: &[DomainArg],
        layout: &LayoutArgs,
        fills: &[f64],
    ) -> anyhow::Result<Pool> {
        let asked = policy::choose(sizes.len(), survive, layout, None)?;
        let policy = Policy { cold_point: None, ..asked.clone() };
        let total_bytes = (sizes.iter().try_fold(0u64, |sum, &size| sum.checked_add(size)))
            .ok_or_else(|| Usage("the sizes must add up to less than 16 EiB".into()))?;
        let domains = IndexedDomains::assign(domains, sizes.len())?;
        let chosen = Outcome::new(&policy, sizes, &domains).map_err(policy::refusal)?;
        let auto_policy = Policy::auto(policy.survive);
        let auto = policy.layout.is_none().then(|| Planner::new(&auto_policy, &domains.of_node));
        let auto = auto.transpose().map_err(policy::refusal)?;
        let auto = auto.map(|it| Auto::new(&it, sizes, fills, init(&auto_policy, &domains)));
        let named_auto = auto.as_ref().filter(|_| layout.is_auto());
        let usable_bytes = named_auto.map_or(chosen.usable_bytes, |auto| auto.usable_bytes);
        let other = at_other_point(&policy).and_then(|p| Outcome::new(&p, sizes, &domains).ok());
        let mut points: Vec<Outcome> = std::iter::once(chosen).chain(other).collect();
        points.sort_by_key(|outcome| outcome.point != Point::Mbr);

        let name = |domain: Option<usize>| domain.map(|index| domains.names[index].clone());
        let disk = |(node, &size_bytes): (usize, &u64)| Disk {
            number: node + 1,
            size_bytes,
            domain: name(domains.of_node[node]),
        };
        Ok(Pool {
            usable_bytes,
            point: policy.point,
            cold_point: asked.cold_point.filter(|_| layout.is_auto()),
            is_auto: asked.is_auto(),
            survive: policy.survive,
            total_bytes,
            nodes: sizes.iter().enumerate().map(disk).collect(),
            degraded_from: Some(degraded_from(sizes.len())).filter(|&lost| lost <= policy.survive),
            degraded_by_domain: name(domain_holding_majority(&domains.of_node)),
            points,
            auto,
            raid6_bytes: raid6_holds(sizes),
            snapraid_bytes: snapraid_holds(sizes, policy.survive),
        })
    }

    pub fn has_domains(&self) -> bool {
        self.nodes.iter().any(|disk| disk.domain.is_some())
    }
}

impl Outcome {
    fn new(
        policy: &Policy,
        sizes: &[u64],
        domains: &IndexedDomains,
    ) -> Result<Outcome, Infeasible> {
        let planner = Planner::new(policy, &domains.of_node)?;
        let plan = planner.plan(sizes);
        let nodes: Vec<Use> = (sizes.iter().zip(plan.given))
            .map(|(size, given_bytes)| Use { given_bytes, unused_bytes: size - given_bytes })
            .collect();
        let contents = plan.layouts.iter().map(|(layout, bytes)| (layout, *bytes));
        Ok(Outcome {
            point: policy.point,
            usable_bytes: plan.usable,
            unused_bytes: nodes.iter().map(|node| node.unused_bytes).sum(),
            sent_per_byte_lost: repair_traffic(contents),
            can_heal: planner.can_heal(sizes),
            layouts: Vec::from_iter(
                plan.layouts.into_iter().map(|(layout, bytes)| Share { layout, bytes }),
            ),
            nodes,
            init: init(policy, domains),
        })
    }
}

/// The command that creates the pool.
fn init(policy: &Policy, domains: &IndexedDomains) -> String {
    let pool = format!("gfrfs init VOLUME --survive {}", policy.survive);
    let mut command = match &policy.layout {
        Some(layout) => init_command(layout),
        None if policy.is_auto() => pool,
        None => format!("{pool} --point {}", policy.point),
    };
    for (index, name) in domains.names.iter().enumerate() {
        let own = (1..).zip(&domains.of_node).filter(|&(_, &domain)| domain == Some(index));
        let numbers: Vec<String> = own.map(|(number, _): (usize, _)| number.to_string()).collect();
        // After a space, a name that starts with a dash would be taken for an option.
        let joint = if name.starts_with('-') { '=' } else { ' ' };
        command += &format!(" --domain{joint}{}={}", shell_word(name), numbers.join(","));
    }
    command + " NODE..."
}
