//! A passphrase, or the contents of a key file.

use zeroize::Zeroizing;

pub struct Secret(pub(super) Zeroizing<Vec<u8>>);

/// Text that Windows has saved, as UTF-8.
fn narrow(bytes: &[u8]) -> Option<Zeroizing<String>> {
    let (rest, unit): (_, fn([u8; 2]) -> u16) = match bytes {
        [0xff, 0xfe, rest @ ..] => (rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => (rest, u16::from_be_bytes),
        _ => return None,
    };
    let (units, []) = rest.as_chunks() else { return None };
    // With all its room from the start, it leaves no copy behind.
    let mut text = Zeroizing::new(String::with_capacity(3 * units.len()));
    for character in char::decode_utf16(units.iter().copied().map(unit)) {
        text.push(character.ok()?);
    }
    Some(text)
}

impl Secret {
    /// Without what editors add: a byte-order mark, and line ends at the end. `None` if that is all.
    pub fn new(bytes: &[u8]) -> Option<Secret> {
        let text = narrow(bytes);
        let bytes = text.as_ref().map_or(bytes, |text| text.as_bytes());
        let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
        let last = bytes.iter().rposition(|byte| !b"\r\n".contains(byte))?;
        Some(Secret(Zeroizing::new(bytes[..=last].to_vec())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_an_editor_adds_is_no_part_of_it_and_all_else_is() {
        let read = |bytes: &[u8]| Secret::new(bytes).map(|secret| secret.0.to_vec());
        for saved in [&b"a b"[..], b"a b\n", b"\xef\xbb\xbfa b\r\n", b"\xff\xfea\0 \0b\0\r\0\n\0"] {
            assert_eq!(read(saved), Some(b"a b".into()));
        }
        for kept in [&b" a\nb "[..], b"\xff\xfe\0", b"\xff\xfe\0\xd8", b"\0"] {
            assert_eq!(read(kept), Some(kept.into()));
        }
        assert_eq!([&b""[..], b"\r\n", b"\xef\xbb\xbf"].map(read), [None, None, None]);
    }
}
