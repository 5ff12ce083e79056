//! Asking for a passphrase on the terminal. It is the bytes that are typed, but for the keys that edit a line.

use std::fs::File;
use std::io::{self, Read, Write};

use rustix::termios::{LocalModes, OptionalActions, SpecialCodeIndex, tcgetattr, tcsetattr};
use zeroize::Zeroizing;

/// A terminal's own line ends at 4 KiB.
const MOST_KEYS: usize = 64 << 10;

const CTRL_C: u8 = 0x03;
const CTRL_D: u8 = 0x04;
const CTRL_H: u8 = 0x08;
const CTRL_U: u8 = 0x15;
const CTRL_W: u8 = 0x17;
const DELETE: u8 = 0x7f;

pub struct Typed {
    /// The line, as it was edited.
    pub line: Zeroizing<Vec<u8>>,
    /// Every key before Enter.
    pub keys: Zeroizing<Vec<u8>>,
}

/// The length of `line` without its last character, which is one byte unless it is UTF-8.
fn without_last(line: &[u8]) -> usize {
    let last = str::from_utf8(line).ok().and_then(|text| text.chars().next_back());
    line.len().saturating_sub(last.map_or(1, char::len_utf8))
}

fn without_last_word(line: &[u8]) -> usize {
    line.trim_ascii_end().iter().rposition(|&byte| byte == b' ').map_or(0, |space| space + 1)
}

fn read_line(mut keyboard: impl Read) -> io::Result<Typed> {
    // A buffer that never grows leaves no copy of the secret behind.
    let [mut line, mut keys] = [(); 2].map(|()| Zeroizing::new(Vec::with_capacity(MOST_KEYS)));
    let mut key = Zeroizing::new([0]);
    while keys.len() < MOST_KEYS {
        keyboard.read_exact(&mut *key)?;
        let kept = match key[0] {
            b'\r' | b'\n' => return Ok(Typed { line, keys }),
            CTRL_C => return Err(io::ErrorKind::Interrupted.into()),
            CTRL_D if line.is_empty() => return Err(io::ErrorKind::UnexpectedEof.into()),
            CTRL_D => line.len(),
            CTRL_H | DELETE => without_last(&line),
            CTRL_W => without_last_word(&line),
            CTRL_U => 0,
            byte => {
                line.push(byte);
                line.len()
            }
        };
        line.truncate(kept);
        keys.push(key[0]);
    }
    Err(io::Error::other("it is longer than 64 KiB"))
}

/// Shows `words`, and reads a line that is not shown.
pub fn prompt(mut terminal: &File, words: &str) -> io::Result<Typed> {
    let usual = tcgetattr(terminal)?;
    let mut hidden = usual.clone();
    // Ctrl-C comes as a key too, so that the echo is back before it ends the process.
    hidden.local_modes -=
        LocalModes::ECHO | LocalModes::ECHONL | LocalModes::ICANON | LocalModes::ISIG;
    hidden.special_codes[SpecialCodeIndex::VMIN] = 1;
    hidden.special_codes[SpecialCodeIndex::VTIME] = 0;
    tcsetattr(terminal, OptionalActions::Now, &hidden)?;
    let typed = terminal.write_all(words.as_bytes()).and_then(|()| read_line(terminal));
    tcsetattr(terminal, OptionalActions::Now, &usual)?;
    terminal.write_all(b"\n")?;
    if typed.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::Interrupted) {
        signal_hook::low_level::raise(signal_hook::consts::SIGINT)?;
    }
    typed
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_keys_that_edit_a_line_are_no_part_of_it() {
        for (keys, line) in [
            (&b" a\tb\x1b[A\xff\0 \r"[..], &b" a\tb\x1b[A\xff\0 "[..]),
            (b"gr\xc3\xbc\x7fu\n", b"gru"),
            (b"k\xf6\xb0\x08\n", b"k\xf6"),
            (b"\x7fno\x15one two \x17th\x04ree\n", b"one three"),
        ] {
            assert_eq!(*read_line(keys).unwrap().line, line);
        }
        for cut_short in [&b"half"[..], b"\x04\n", b"no\x03\n", &[b'a'; MOST_KEYS + 1]] {
            assert!(read_line(cut_short).is_err());
        }
    }
}
