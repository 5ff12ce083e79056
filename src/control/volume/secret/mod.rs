//! Getting a passphrase or a key file's contents. Neither is ever an argument, a variable or part of a message.

mod old_prompt;
mod prompt;

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::process::{DumpableBehavior, set_dumpable_behavior};
use zeroize::Zeroizing;

use self::prompt::{Typed, prompt};
use crate::crypto::{Cost, Keyring, Secret};

const VARIABLE: &str = "GFRFS_KEY_FILE";
/// The name of systemd's credential.
const CREDENTIAL: &str = "gfrfs.key";
/// More is no key file, and may be a device that never ends.
const LONGEST: usize = 1 << 20;

/// Keeps this process's memory out of core dumps, and from its user's other programs.
pub fn guard_memory() -> Result<(), String> {
    set_dumpable_behavior(DumpableBehavior::NotDumpable)
        .map_err(|error| format!("core dumps cannot be turned off: {error}"))
}

fn read_file(path: &Path) -> Result<Secret, String> {
    // A buffer that never grows leaves no copy of the secret behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(2 * LONGEST));
    let read =
        File::open(path).and_then(|file| file.take(LONGEST as u64 + 1).read_to_end(&mut bytes));
    if read.map_err(|error| format!("cannot read the key file {path:?}: {error}"))? > LONGEST {
        return Err(format!("the key file {path:?} is longer than 1 MiB"));
    }
    Secret::new(&bytes).ok_or_else(|| format!("the key file {path:?} is empty"))
}

fn ask(words: &str) -> Result<Typed, String> {
    let terminal = File::options().read(true).write(true).open("/dev/tty");
    let terminal =
        terminal.map_err(|_| "no key file was given, and there is no terminal to ask on")?;
    prompt(&terminal, words).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => "no passphrase was typed".into(),
        _ => format!("cannot read the passphrase: {error}"),
    })
}

/// From `file`, or else from the terminal, where one that `is_new` is typed twice.
pub fn read_secret(file: Option<&Path>, is_new: bool) -> Result<Secret, String> {
    guard_memory()?;
    if let Some(file) = file {
        return read_file(file);
    }
    let Typed { line, keys } = ask(if is_new { "New passphrase: " } else { "Passphrase: " })?;
    if is_new && !line.is_empty() && ask("The same again: ")?.line != line {
        return Err("the two passphrases differ".into());
    }
    let secret = Secret::new(&line).ok_or("no passphrase was typed")?;
    Ok(secret.once_read_as(old_prompt::passphrase(&keys).as_bytes()))
}

/// The file that the environment names, or else the credential.
pub fn named_key_file() -> Option<PathBuf> {
    let named = std::env::var_os(VARIABLE).filter(|path| !path.is_empty()).map(PathBuf::from);
    let credential =
        std::env::var_os("CREDENTIALS_DIRECTORY").map(|dir| Path::new(&dir).join(CREDENTIAL));
    named.or(credential.filter(|file| file.exists()))
}

/// Takes the key from `file`, from the file that the environment names, from a credential, or from the terminal, once it
/// is needed. `is_new` is for a volume that is being made.
pub fn keyring(file: Option<PathBuf>, is_new: bool) -> Arc<Keyring> {
    // A daemon leaves the directory that it was started in.
    let file = file.or_else(named_key_file).map(|file| std::path::absolute(&file).unwrap_or(file));
    Arc::new(Keyring::new(Cost::USUAL, move || read_secret(file.as_deref(), is_new)))
}
