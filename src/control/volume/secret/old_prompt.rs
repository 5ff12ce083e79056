//! What the prompt of release 0.2.0 made of the keys that were typed. Slots that it made open only to that,
//! so this never changes.

use zeroize::Zeroizing;

/// A byte that leads a UTF-8 sequence took as many more as it calls for, whatever they were.
fn take_char(keys: &mut &[u8]) -> Option<char> {
    let width = match keys.first()? {
        0xc2..=0xdf => 2,
        0xe0..=0xef => 3,
        0xf0..=0xf4 => 4,
        _ => 1,
    };
    let (taken, rest) = keys.split_at(keys.len().min(width));
    *keys = rest;
    str::from_utf8(taken).map_or(Some(char::REPLACEMENT_CHARACTER), |text| text.chars().next())
}

pub fn passphrase(mut keys: &[u8]) -> Zeroizing<String> {
    // A buffer that never grows leaves no copy of the secret behind.
    let mut line = Zeroizing::new(String::with_capacity(3 * keys.len()));
    let mut characters = std::iter::from_fn(|| take_char(&mut keys));
    while let Some(character) = characters.next() {
        match character {
            '\x08' | '\x7f' => drop(line.pop()),
            '\x15' => line.clear(),
            '\x17' => {
                let kept = line.trim_end().rfind(' ').map_or(0, |space| space + 1);
                line.truncate(kept);
            }
            // An escape sequence, as an arrow key sends.
            '\x1b' => {
                if matches!(characters.next(), Some('[' | 'O')) {
                    characters.find(|last| ('\x40'..='\x7e').contains(last));
                }
            }
            _ if character.is_control() => {}
            _ => line.push(character),
        }
    }
    line
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_drops_control_keys_and_replaces_what_is_not_utf8() {
        for (keys, line) in [
            (&b"two\twords\x1b[1;5D\x1bx!"[..], "twowords!"),
            (b"gr\xfc\xdfe aus k\xf6ln", "gr\u{fffd}\u{fffd} aus k\u{fffd}ln"),
            (b"caf\xe9", "caf\u{fffd}"),
            (b"no\x15a\t\x7f\xc3\xbc b \x17c", "\u{fc} c"),
        ] {
            assert_eq!(*passphrase(keys), line);
        }
    }
}
