//! `gfrfs generate`: man pages and shell completions, made from the argument definitions.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

use super::volume::mount_helper::{MountArgs, UmountArgs};

const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions/gfrfs"),
    (Shell::Zsh, "zsh/site-functions/_gfrfs"),
    (Shell::Fish, "fish/vendor_completions.d/gfrfs.fish"),
];

#[derive(clap::Args)]
#[command(after_help = "Example: gfrfs generate /usr/local/share")]
pub(crate) struct Args {
    /// Where man/, bash-completion/, zsh/ and fish/ go, such as /usr/local/share
    dir: PathBuf,
}

fn write(path: &Path, text: &[u8]) -> Result<()> {
    let made = path.parent().map_or(Ok(()), std::fs::create_dir_all);
    made.and_then(|()| std::fs::write(path, text)).with_context(|| format!("cannot write {path:?}"))
}

/// Gives a page the synopsis of `--help`. Its own leaves out the values that options take.
fn with_usage(page: &str, command: &Command) -> String {
    let usage = command.clone().render_usage().to_string();
    let usage = usage.trim_start_matches("Usage: ").replace('-', r"\-");
    let section = |section: &str| match section.split_once('\n') {
        Some(("SYNOPSIS", _)) => format!("SYNOPSIS\n{usage}"),
        Some(("EXTRA", text)) => format!("NOTES\n{text}"),
        _ => section.to_owned(),
    };
    page.split("\n.SH ").map(section).collect::<Vec<_>>().join("\n.SH ")
}

/// Writes the page of `command`, and those of its subcommands.
fn pages(dir: &Path, command: &Command, section: &'static str) -> Result<()> {
    let source = concat!("gfrfs ", env!("CARGO_PKG_VERSION"));
    let page = Man::new(command.clone()).section(section).source(source);
    let mut text = Vec::new();
    page.render(&mut text)?;
    let text = with_usage(&String::from_utf8(text)?, command);
    write(&dir.join(format!("man/man{section}")).join(page.get_filename()), text.as_bytes())?;
    command.get_subcommands().try_for_each(|command| pages(dir, command, section))
}

pub(crate) fn run(args: Args, gfrfs: Command) -> Result<()> {
    for (command, section) in
        [(gfrfs.clone(), "1"), (MountArgs::command(), "8"), (UmountArgs::command(), "8")]
    {
        let mut command = command.disable_help_subcommand(true);
        command.build();
        pages(&args.dir, &command, section)?;
    }
    for (shell, path) in COMPLETIONS {
        let mut text = Vec::new();
        clap_complete::generate(shell, &mut gfrfs.clone(), "gfrfs", &mut text);
        write(&args.dir.join(path), &text)?;
    }
    Ok(())
}
