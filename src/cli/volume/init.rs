//! `gfrfs init`.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::cli::args::{
    DomainArg, IndexedDomains, LayoutArgs, SecretArgs, domains, domains_by_number, policy,
};
use crate::cli::term::{bytes, costs, count, fast_nodes, healing, print};
use crate::control::api::{NodeStatus, Status};
use crate::control::client::Client;
use crate::control::volume::{NewVolume, Nodes, init, keyring};
use crate::format::Tier;
use crate::pool::{HOT_PERCENT, Planner, Policy};
use crate::scheme::Point;

#[derive(clap::Args)]
#[command(
    after_help = "Example: gfrfs init /srv/vol /mnt/disk1/vol /mnt/disk2/vol /mnt/disk3/vol /mnt/disk4/vol"
)]
pub struct Args {
    /// The directory for volume.json
    volume: PathBuf,
    /// Survive the loss of any F nodes [default: 2; with two or three nodes, 1]. 0 is for a single node that has redundancy of its own, such as a bucket
    #[arg(long, value_name = "F", conflicts_with_all = ["k", "groups"])]
    survive: Option<usize>,
    /// Nodes that can fail together, such as those of one machine, by their positions in the list, from 1
    #[arg(long, value_name = "NAME=1,2")]
    domain: Vec<DomainArg>,
    /// An SSD that takes the writes, so that the other disks can sleep. Give two or more, each with this flag
    #[arg(long, value_name = "NODE")]
    fast: Vec<String>,
    /// Encrypt all that goes to the nodes. A lost key is lost data
    #[arg(long)]
    encrypt: bool,
    /// The key to encrypt with [default: $GFRFS_KEY_FILE, or ask for a passphrase]
    #[arg(long, value_name = "FILE", requires = "encrypt")]
    key_file: Option<PathBuf>,
    #[command(flatten)]
    layout: LayoutArgs,
    #[command(flatten)]
    secrets: SecretArgs,
    /// Empty directories, http(s):// URLs or s3://bucket/prefix [default: VOLUME/node1, ...]
    #[arg(value_name = "NODE")]
    nodes: Vec<String>,
}

const KEEP_THE_KEY: &str =
    "it is encrypted: keep a copy of the key elsewhere, since nothing else can open it";

fn single_summary(dir: &Path, status: &Status) -> String {
    let mut lines = vec![format!(
        "made {dir:?} on one node. Damage is found, and cannot be repaired; losing the node loses all"
    )];
    lines.push(match status.nodes.iter().any(|node| node.location.starts_with("s3://")) {
        true => "a bucket has no size; `gfrfs set VOLUME bucket_size=SIZE` limits what it may hold"
            .into(),
        false => format!("it has room for {} of files", bytes(status.free_bytes)),
    });
    lines.extend(fast_nodes(status));
    lines.extend(status.encrypted.then(|| KEEP_THE_KEY.into()));
    lines.join("\n")
}

fn summary(dir: &Path, policy: &Policy, status: &Status) -> Result<String> {
    let bulk = status.nodes_of(Tier::Bulk).count();
    if policy.is_single() {
        return Ok(single_summary(dir, status));
    }
    let kind = if status.can_lose_bulk.is_some() { "bulk node" } else { "node" };
    let nodes = count(bulk, kind);
    let what = match &policy.layout {
        Some(layout) => format!("{nodes}, with each stripe on {} of them", layout.n()),
        None => format!("a pool of {nodes}"),
    };
    let or_domain = if status.can_lose_domains > Some(0) { " or one whole domain" } else { "" };
    let mut lines = vec![format!(
        "made {dir:?}: {what}, which survives the loss of any {}{or_domain}, with room for {} of files",
        count(status.can_lose_bulk.unwrap_or(status.can_lose), kind),
        bytes(status.free_bytes)
    )];
    let taken = |node: &NodeStatus| {
        node.size_bytes.zip(node.free_bytes).is_some_and(|(size, free)| free < size / 2)
    };
    if status.nodes_of(Tier::Bulk).any(taken) {
        lines.push("other files take much of its disks, and its room grows as they go; `gfrfs import --move` moves files in".into());
    }
    lines.extend(fast_nodes(status));
    if status.can_lose_domains.is_some() {
        let unnamed = status.nodes.iter().any(|node| node.domain.is_none());
        let rest = if unnamed { ", and each node that is in none of these" } else { "" };
        lines.push(format!("its domains are {}{rest}", domains::listed(domains::known(status))));
    }
    if let Some(main) = &status.layout {
        lines.push(costs(&main.to_layout()?));
    }
    if policy.is_auto() {
        if policy.survive + 1 < bulk {
            lines.push(format!(
                "once it is {HOT_PERCENT}% full, data goes to msr, which takes less room and reads more in a rebuild"
            ));
        }
    } else if let Some(at_msr) = status.size_at_msr_bytes.filter(|_| policy.point == Point::Mbr) {
        lines.push(if at_msr > status.free_bytes + status.free_bytes / 100 {
            format!(
                "with --point msr it would hold {}, and a rebuild would read more",
                bytes(at_msr)
            )
        } else {
            "with --point msr it would hold no more".into()
        });
    }
    if status.unused_bytes > status.free_bytes / 100 {
        lines.push(format!(
            "the smaller nodes leave {} unused on the larger ones",
            bytes(status.unused_bytes)
        ));
    }
    lines.push(healing(status));
    lines.extend(status.encrypted.then(|| KEEP_THE_KEY.into()));
    Ok(lines.join("\n"))
}

/// Makes the volume, warns of what is unwise about it, and returns a summary.
pub fn create(dir: &Path, new_volume: NewVolume) -> Result<String> {
    let policy = new_volume.policy.clone();
    let status =
        Client { volume: init(dir, new_volume)?, settings: Default::default() }.status()?;
    status.warnings.iter().for_each(|warning| log::warn!("{warning}"));
    summary(dir, &policy, &status)
}

pub fn run(args: Args) -> Result<()> {
    let (nodes, count) = match args.nodes.len() {
        0 => (Nodes::Inside(args.layout.nodes()), args.layout.nodes()),
        count => (Nodes::At(&args.nodes), count),
    };
    let policy = policy::choose(count, args.survive, &args.layout, None)?;
    let domains = domains_by_number(&args.domain)?;
    Planner::new(&policy, &IndexedDomains::of(&domains, count + args.fast.len())?.of_node[..count])
        .map_err(policy::refusal)?;
    let secrets = args.secrets.into();
    let keyring = args.encrypt.then(|| keyring(args.key_file, true));
    print(create(
        &args.volume,
        NewVolume { nodes, fast: &args.fast, policy, domains, secrets, keyring },
    )?)
}
