//! The command line: one file per command.

mod attach;
mod export;
mod generate;
mod helper;
mod init;
mod layout;
mod logging;
mod mount;
mod node;
mod options;
mod output;
mod plan;
mod repair;
mod replace;
mod reshape;
mod scrub;
mod shared;
mod snapshot;
mod status;
mod umount;
mod usage;
mod values;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use self::usage::Usage;
use crate::control::explain;

/// Pools disks, machines and buckets into one directory that survives losing several of them.
///
/// A lost node is rebuilt by moving one byte per byte lost. The default code pays for that by
/// storing at least 2 bytes per byte: six equal disks hold 2.75 disks of files.
#[derive(Parser)]
#[command(name = "gfrfs", version, after_help = "Try it: gfrfs mount --create vol mnt")]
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
    /// Rebuild what is missing, and wait until that is done
    Repair(repair::Args),
    /// Check every block, repair what can be repaired, and name the files that cannot
    Scrub(scrub::Args),
    /// Put a new node in a lost or working one's place, and wait for the rebuild
    Replace(replace::Args),
    /// Copy files out without FUSE and without writing to any node
    Export(export::Args),
    /// Create, list, delete and restore snapshots
    Snapshot(snapshot::Args),
    /// Add or remove nodes, or change the layout, and wait until that is done
    Reshape(reshape::Args),
    /// Serve a directory as a node
    Node(node::Args),
    /// Explain a layout, or rank the layouts for some nodes
    Plan(plan::Args),
    /// Write the man pages and shell completions
    Generate(generate::Args),
}

fn run(cli: Cli) -> anyhow::Result<ExitCode> {
    match cli.command {
        Command::Mount(args) => mount::run(args),
        Command::Umount(args) => umount::run(args),
        Command::Init(args) => init::run(args),
        Command::Attach(args) => attach::run(args),
        Command::Status(args) => status::run(args),
        Command::Repair(args) => repair::run(args),
        Command::Scrub(args) => scrub::run(args),
        Command::Replace(args) => replace::run(args),
        Command::Export(args) => export::run(args),
        Command::Snapshot(args) => snapshot::run(args),
        Command::Reshape(args) => reshape::run(args),
        Command::Node(args) => node::run(args),
        Command::Plan(args) => plan::run(args),
        Command::Generate(args) => generate::run(args, Cli::command()),
    }
}

/// Runs the program.
pub fn main() -> ExitCode {
    logging::start();
    if let Some(code) = helper::run_if_named() {
        return code;
    }
    run(Cli::parse()).unwrap_or_else(|error| {
        log::error!("{}", explain(&error));
        ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
    })
}
