//! The command line. Each command is a file of its name, in the folder of its subject. `get` and `set`
//! share `volume/settings.rs`.

mod args;
mod data;
mod generate;
mod health;
mod jobs;
mod plan;
mod pool;
mod term;
mod volume;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use self::data::{dataset, export, import, receive, replicate, send, snapshot};
use self::health::{clear, iostat, notify, repair, scrub, status};
use self::jobs::job;
use self::pool::{add, flush, node, remove, replace, reshape};
use self::volume::{attach, init, key, mount, mount_helper, settings, umount};
use crate::cli::args::Usage;
use crate::cli::term::logging;
use crate::control::messages::explain;

/// Pools disks, machines and buckets into one directory that survives losing several of them.
///
/// While a pool has room, a lost node is rebuilt by moving one byte per byte lost. As it fills,
/// it trades that for room: six equal disks hold four disks of files.
#[derive(Parser)]
#[command(name = "gfrfs", version, after_help = "Example: gfrfs mount --create vol mnt")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Mount a volume, and return once the mount works
    Mount(mount::Args),
    /// Unmount, and return once everything is on the nodes
    Umount(umount::Args),
    /// Make a volume
    Init(init::Args),
    /// Write volume.json anew from surviving nodes, given in any order
    Attach(attach::Args),
    /// Show health, capacity, nodes, progress, and the command to run next
    Status(status::Args),
    /// Show operations, bytes and latency for each node of a mounted volume
    Iostat(iostat::Args),
    /// Send a test of the alarms to the ntfy topic or the webhook
    Notify(notify::Args),
    /// Rebuild what is missing, and wait until that is done
    Repair(repair::Args),
    /// Check every block, repair what can be repaired, and name the files that cannot
    Scrub(scrub::Args),
    /// End the warning about a node's bad blocks, once its disk is known to be sound
    Clear(clear::Args),
    /// Take in more nodes of any size, and wait for what moves to them
    Add(add::Args),
    /// Move everything off working or lost nodes, and wait until they can be unplugged
    Remove(remove::Args),
    /// Put a new node in a lost or working one's place, and wait for the rebuild
    Replace(replace::Args),
    /// Move what only the fast nodes hold to the bulk nodes, and wait
    Flush(flush::Args),
    /// Copy or move directories in, even from the disks that the nodes are on
    Import(import::Args),
    /// Copy files out without FUSE and without writing to any node
    Export(export::Args),
    /// Make, list and delete datasets: directories with their own quota, settings and snapshots
    Dataset(dataset::Args),
    /// Take snapshots by hand or on a schedule, compare, restore and delete them
    Snapshot(snapshot::Args),
    /// Keep a replica of a volume or a dataset on another volume, here or over ssh
    Replicate(replicate::Args),
    /// Write a snapshot, or what has changed in it, as a stream
    Send(send::Args),
    /// Make or update a replica from a stream
    Receive(receive::Args),
    /// Change how many nodes may fail, or trade rebuild time for room, by recoding all data
    Reshape(reshape::Args),
    /// List, pause, resume and cancel long work
    Job(job::Args),
    /// Add, remove and list the keys of an encrypted volume
    Key(key::Args),
    /// Change settings that are kept on the nodes
    Set(settings::SetArgs),
    /// Show those settings
    Get(settings::GetArgs),
    /// Serve a directory as a node
    Node(node::Args),
    /// Say what some disks would hold, explain a layout, or rank layouts
    Plan(plan::Args),
    /// Write the man pages and shell completions
    Generate(generate::Args),
}

fn run(cli: Cli) -> anyhow::Result<ExitCode> {
    match cli.command {
        Command::Mount(args) => return mount::run(args),
        Command::Umount(args) => umount::run(args),
        Command::Init(args) => init::run(args),
        Command::Attach(args) => attach::run(args),
        Command::Status(args) => return status::run(args),
        Command::Iostat(args) => iostat::run(args),
        Command::Repair(args) => repair::run(args),
        Command::Scrub(args) => scrub::run(args),
        Command::Clear(args) => clear::run(args),
        Command::Replace(args) => replace::run(args),
        Command::Flush(args) => flush::run(args),
        Command::Import(args) => import::run(args),
        Command::Notify(args) => notify::run(args),
        Command::Export(args) => export::run(args),
        Command::Dataset(args) => dataset::run(args),
        Command::Snapshot(args) => snapshot::run(args),
        Command::Replicate(args) => replicate::run(args),
        Command::Send(args) => send::run(args),
        Command::Receive(args) => return receive::run(args),
        Command::Reshape(args) => reshape::run(args),
        Command::Add(args) => add::run(args),
        Command::Remove(args) => remove::run(args),
        Command::Job(args) => job::run(args),
        Command::Key(args) => key::run(args),
        Command::Set(args) => settings::set(args),
        Command::Get(args) => settings::get(args),
        Command::Node(args) => node::run(args),
        Command::Plan(args) => plan::run(args),
        Command::Generate(args) => generate::run(args, Cli::command()),
    }?;
    Ok(ExitCode::SUCCESS)
}

/// Runs the program.
pub fn main() -> ExitCode {
    logging::start();
    if let Some(code) = mount_helper::run_if_named() {
        return code;
    }
    run(Cli::parse()).unwrap_or_else(|error| {
        log::error!("{}", explain(&error));
        ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(command: &clap::Command, path: &str) {
        let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
        let examples = Vec::from_iter(help.lines().filter_map(|it| it.strip_prefix("Example: ")));
        assert!(!examples.is_empty(), "`{path} --help` has no example");
        for example in examples {
            assert!(example.starts_with(path), "{example} is no example of {path}");
            Cli::try_parse_from(example.split(' ')).unwrap();
        }
        for inner in command.get_subcommands() {
            check(inner, &format!("{path} {}", inner.get_name()));
        }
    }

    #[test]
    fn every_command_has_an_example_that_it_takes() {
        check(&Cli::command(), "gfrfs");
    }
}
