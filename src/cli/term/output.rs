//! Printing results to standard output.

use std::io::{self, Write};

use anyhow::Result;
use serde::Serialize;

/// Prints a line. A reader that has left, as `head` does, is no error.
pub fn print(text: impl std::fmt::Display) -> Result<()> {
    print_while_read(text).map(drop)
}

/// The same, and says whether the reader is still there.
pub fn print_while_read(text: impl std::fmt::Display) -> Result<bool> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        written => Ok(written.is_ok()),
    }
}

pub fn print_json(value: &impl Serialize) -> Result<()> {
    print(serde_json::to_string(value)?)
}

/// Prints a line. If the output is JSON, the line goes to standard error.
pub fn say(json: bool, line: impl std::fmt::Display) -> Result<()> {
    if json {
        log::info!("{line}");
        return Ok(());
    }
    print(line)
}

/// A message that cannot steer a terminal or forge a line. A name needs `escape_text`, which keeps it distinct too.
pub fn plain(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() })
        .collect()
}
