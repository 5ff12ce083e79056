//! A passphrase, or the contents of a key file.

use unicode_normalization::is_nfc;
use zeroize::Zeroizing;

pub struct Secret {
    pub(super) bytes: Zeroizing<Vec<u8>>,
    /// What the prompt of release 0.2.0 made of it, if that was something else.
    pub(super) misread: Option<Box<Secret>>,
}

/// Converts text that Windows has saved as UTF-16, with a byte-order mark.
fn from_utf16(bytes: &[u8]) -> Option<Zeroizing<String>> {
    let (rest, unit): (_, fn([u8; 2]) -> u16) = match bytes {
        [0xff, 0xfe, rest @ ..] => (rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => (rest, u16::from_be_bytes),
        _ => return None,
    };
    let (units, []) = rest.as_chunks() else { return None };
    // It never has to grow, which would leave a copy in freed memory.
    let mut text = Zeroizing::new(String::with_capacity(3 * units.len()));
    for character in char::decode_utf16(units.iter().copied().map(unit)) {
        text.push(character.ok()?);
    }
    Some(text)
}

impl Secret {
    /// Drops what editors add: a byte-order mark, and final line ends. `None` if nothing is left.
    pub fn new(bytes: &[u8]) -> Option<Secret> {
        let text = from_utf16(bytes);
        let bytes = text.as_ref().map_or(bytes, |text| text.as_bytes());
        let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
        let last = bytes.iter().rposition(|byte| !b"\r\n".contains(byte))?;
        Some(Secret { bytes: Zeroizing::new(bytes[..=last].to_vec()), misread: None })
    }

    /// For a typed passphrase that the prompt of release 0.2.0 took for `bytes`.
    pub fn once_read_as(self, bytes: &[u8]) -> Secret {
        let misread = Secret::new(bytes).filter(|other| other.bytes != self.bytes);
        Secret { misread: misread.map(Box::new), ..self }
    }

    /// What may make it differ from a key that looks the same. A key that is not text has none.
    pub(super) fn invisible_differences(&self) -> Vec<&'static str> {
        let Ok(text) = str::from_utf8(&self.bytes) else { return Vec::new() };
        let all = [
            (text.starts_with(char::is_whitespace), "begins with a space or an empty line"),
            (
                text.lines().any(|line| line.ends_with(char::is_whitespace)),
                "has trailing spaces or tabs",
            ),
            (text.contains('\r'), "has carriage returns between its lines"),
            (text.contains(['\u{a0}', '\u{202f}']), "has a no-break space"),
            (!is_nfc(text), "has decomposed accents (Unicode NFD), as macOS may save them"),
        ];
        all.into_iter().filter(|&(applies, _)| applies).map(|(_, words)| words).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_an_editor_adds_is_no_part_of_it_and_all_else_is() {
        let read = |bytes: &[u8]| Secret::new(bytes).map(|secret| secret.bytes.to_vec());
        for saved in [&b"a b"[..], b"a b\n", b"\xef\xbb\xbfa b\r\n", b"\xff\xfea\0 \0b\0\r\0\n\0"] {
            assert_eq!(read(saved), Some(b"a b".into()));
        }
        for kept in [&b" a\nb "[..], b"\xff\xfe\0", b"\xff\xfe\0\xd8", b"\0"] {
            assert_eq!(read(kept), Some(kept.into()));
        }
        assert_eq!([&b""[..], b"\r\n", b"\xef\xbb\xbf"].map(read), [None, None, None]);
    }
}
