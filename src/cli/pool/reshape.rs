//! `gfrfs reshape`.

use std::collections::BTreeSet;
use std::time::Instant;

use anyhow::{Result, bail};

use super::change::{announce_size, describe_work, say_released};
use crate::cli::args::{
    DomainArg, LayoutArgs, Usage, VolumeArgs, domains, domains_by_number, find_all_nodes, policy,
};
use crate::cli::jobs::{WaitArgs, conclude, run_request};
use crate::cli::term::{bytes, count, nodes, print, purpose};
use crate::control::api::{Change, Forecast, JobKind, Repaired, Request, Status};
use crate::control::client::Client;
use crate::format::Tier;
use crate::pool::Policy;
use crate::scheme::Layout;

#[derive(clap::Args)]
#[command(after_help = "Example: gfrfs reshape /srv/vol --survive 3")]
pub struct Args {
    #[command(flatten)]
    volume: VolumeArgs,
    /// Make it a pool that survives the loss of any F nodes
    #[arg(long, value_name = "F", conflicts_with_all = ["k", "groups"])]
    survive: Option<usize>,
    /// Nodes that can fail together, in place of the present domains. Alone, it recodes only what must be
    #[arg(long, value_name = "NAME=1,2")]
    domain: Vec<DomainArg>,
    /// Forget the domains
    #[arg(long, conflicts_with = "domain")]
    no_domains: bool,
    #[command(flatten)]
    layout: LayoutArgs,
    /// An empty directory, URL or bucket to add as a node
    #[arg(long, value_name = "NODE")]
    add: Vec<String>,
    /// A node to remove, by its number or its path; or several, as in 2,3
    #[arg(long, value_name = "NUMBER")]
    remove: Vec<String>,
    /// Only say what would move and how much room that needs
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    waiting: WaitArgs,
}

impl Args {
    fn keeps_nodes(&self) -> bool {
        self.add.is_empty() && self.remove.is_empty()
    }

    fn sets_domains(&self) -> bool {
        self.no_domains || !self.domain.is_empty()
    }

    fn asks_to_recode(&self) -> bool {
        !self.keeps_nodes() || self.survive.is_some() || !self.layout.is_empty()
    }

    /// The policy afterwards, for a volume that has `now`, and most of its data in `main`.
    fn policy(
        &self,
        status: &Status,
        change: &Change,
        now: &Policy,
        main: &Layout,
    ) -> Result<Policy> {
        let staying = status.nodes_of(Tier::Bulk).map(|node| node.number);
        let staying = BTreeSet::from_iter(staying.filter(|it| !change.remove.contains(it)));
        let nodes = staying.len() + change.add.len();
        let mut args = self.layout.clone();
        // A fixed layout that leaves nodes out keeps its width, unless the nodes change.
        if self.keeps_nodes() && self.survive.is_none() && args.groups.is_none() && !args.is_auto()
        {
            args.n = args.n.or(now.layout.as_ref().map(Layout::n));
        }
        policy::choose(nodes, self.survive, &args, Some((now, now.layout.as_ref().unwrap_or(main))))
    }
}

fn describe(policy: &Policy) -> String {
    if policy.is_auto() {
        return "a pool whose point follows its free space (auto)".into();
    }
    let pool = format!("a pool for {} ({})", purpose(policy.point), policy.point);
    policy.layout.as_ref().map_or(pool, Layout::to_string)
}

fn request(change: &Change, dry_run: bool) -> Request {
    match change.clone() {
        Change {
            policy: Some(Policy { layout: Some(layout), .. }),
            domains: None,
            add,
            remove,
            ..
        } => Request::Reshape { layout, add, remove, dry_run },
        change => Request::Change { change, dry_run },
    }
}

/// Says which domains `change` makes, and which nodes it leaves in none.
fn announce_domains(status: &Status, change: &Change) -> Result<()> {
    let Some(named) = &change.domains else {
        if !change.add.is_empty() {
            domains::check_for_new_nodes(status, None)?;
        }
        return Ok(());
    };
    let new =
        &named.values().map(String::as_str).collect::<BTreeSet<_>>() - &domains::known(status);
    if !new.is_empty() {
        print(format!("new domains: {}", domains::listed(new)))?;
    }
    let staying =
        status.nodes.iter().filter(|it| !it.leaving && !change.remove.contains(&it.number));
    let unnamed = staying.filter(|node| node.domain.is_some() && !named.contains_key(&node.number));
    let unnamed: Vec<_> = unnamed.map(|node| node.number).collect();
    if !named.is_empty() && !unnamed.is_empty() {
        log::warn!("no --domain names {}, so each is a new domain of its own", nodes(&unnamed));
    }
    Ok(())
}

/// Says what `change` would do.
fn announce(
    client: &Client,
    status: &Status,
    change: &Change,
    recodes_all: bool,
) -> Result<Forecast> {
    let forecast: Forecast = run_request(client, "measuring", request(change, true))?;
    if recodes_all {
        print(format!(
            "all {} of data is recoded. Each node holds up to {} now and needs room for up to {}, which it has",
            bytes(forecast.data),
            bytes(forecast.per_node_now),
            bytes(forecast.per_node_then)
        ))?;
    } else {
        print(describe_work(&forecast))?;
    }
    print(announce_size(status.size_bytes, &forecast))?;
    Ok(forecast)
}

pub fn run(args: Args) -> Result<()> {
    if !args.asks_to_recode() && !args.sets_domains() {
        let hint = "give --survive, a layout, --domain, --add or --remove. `gfrfs repair` waits for a reshape that has begun";
        bail!(Usage(hint.into()));
    }
    let client = args.volume.client()?;
    let status = client.status()?;
    let Some(main) = &status.layout else { bail!("{}", status.problems.join("; ")) };
    let main = main.to_layout()?;
    let now = status.policy.clone().unwrap_or(Policy::fixed(main.clone()));
    let mut change = Change {
        add: client.locations(&args.add, None)?,
        remove: find_all_nodes(&client.volume, &args.remove)?,
        domains: args.sets_domains().then(|| domains_by_number(&args.domain)).transpose()?,
        ..Change::default()
    };
    let then = if args.asks_to_recode() {
        args.policy(&status, &change, &now, &main)?
    } else {
        now.clone()
    };
    // It would take the policy for `mbr`, and recode everything.
    if then.is_auto() && status.points.is_empty() {
        bail!(
            "the volume's daemon is of an earlier release, which has no --point auto; remount the volume first"
        );
    }
    let would_gain =
        args.survive.is_some() && then.layout.is_none() && status.reshape_gain_bytes.is_some();
    if !args.keeps_nodes() || then != now || would_gain {
        change.policy = Some(then.clone());
    } else if !args.sets_domains() {
        // The same command again, after one that was cut short.
        let mut outcome = format!("the volume is {}", describe(&then));
        if args.survive.is_some() && then.layout.is_none() && !status.changing {
            outcome +=
                ". Nothing is recoded, since that would gain no room while it is as full as now";
        }
        if args.dry_run {
            print(outcome)?;
        } else if let Some(repaired) =
            args.waiting.run(&client, JobKind::Reshape, Request::Repair, false)?
        {
            conclude(repaired, false, Some(&outcome))?;
        }
        return Ok(());
    }

    let has_domains =
        change.domains.as_ref().map_or(status.can_lose_domains.is_some(), |it| !it.is_empty());
    let survives =
        count(then.survive, "node") + if has_domains { " or one whole domain" } else { "" };
    let is_alike = describe(&then) == describe(&now);
    let way = if is_alike { "still".into() } else { format!("from {} to", describe(&now)) };
    print(format!("{way} {}, which survives the loss of any {survives}", describe(&then)))?;
    if then.survive < now.survive {
        log::warn!("that is less protection: it survives {} now", count(now.survive, "node"));
    }
    announce_domains(&status, &change)?;
    let recodes_all = change.policy.is_some() && !(args.keeps_nodes() && then.keeps_data_of(&now));
    let forecast = announce(&client, &status, &change, recodes_all)?;
    let recoded = if recodes_all { forecast.data } else { forecast.recoded };
    if args.dry_run {
        return Ok(());
    }
    change.add.iter().try_for_each(|location| client.volume.give_to_owner(location))?;
    let began = Instant::now();
    let request = request(&change, false);
    let repaired = args.waiting.run::<Repaired>(&client, JobKind::Reshape, request, false)?;
    let Some(mut repaired) = repaired else { return Ok(()) };
    // A new node's metadata counts as rebuilt, and is not worth a line beside the data.
    repaired.report.nodes.retain(|&number| status.nodes.iter().any(|node| node.number == number));
    let after = conclude(repaired, false, None)?;
    let seconds = began.elapsed().as_secs_f64();
    let (recoded, then) = (bytes(recoded), describe(&then));
    print(format!("{recoded} recoded in {seconds:.1} s; the volume is {then}"))?;
    say_released(&status, &after, Some(&forecast), false)
}
