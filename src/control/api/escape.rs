//! Escaping names and paths for JSON, for a terminal and for a shell.

/// Ends an escaped path in JSON. No file's path has it, so a program cannot take it for another file's.
const ESCAPED: &str = "//";

/// A stored path for JSON: as it is, if that is text.
pub fn path_for_json(path: Vec<u8>) -> String {
    String::from_utf8(path).unwrap_or_else(|error| escape_name(error.as_bytes()) + ESCAPED)
}

/// The same for a dataset, where the root is `.`.
pub fn dataset_for_json(path: Vec<u8>) -> String {
    if path.is_empty() { ".".into() } else { path_for_json(path) }
}

/// What [`escape_name`] makes of the path that [`path_for_json`] has turned into `text`.
pub fn escape_text(text: &str) -> String {
    let escaped = text.strip_suffix(ESCAPED).filter(|it| !it.contains(char::is_control));
    escaped.map_or_else(|| escape_name(text.as_bytes()), Into::into)
}

/// A stored name as text that cannot be mistaken for another, nor steer a terminal: a backslash,
/// a control character or a byte that is not UTF-8 is escaped.
pub fn escape_name(name: &[u8]) -> String {
    let mut text = String::new();
    for chunk in name.utf8_chunks() {
        for c in chunk.valid().chars() {
            if c == '\\' || c.is_control() { text.extend(c.escape_default()) } else { text.push(c) }
        }
        text += &chunk.invalid().escape_ascii().to_string();
    }
    text
}

/// A path as one word of a shell command.
pub fn shell_word(path: &str) -> String {
    let plain = path.chars().all(|c| c.is_alphanumeric() || "/._-+:@".contains(c));
    if plain { path.into() } else { format!("'{}'", path.replace('\'', r"'\''")) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_shown_as_text() {
        assert_eq!(escape_name("café.txt".as_bytes()), "café.txt");
        assert_eq!(escape_name(b"a\nb\x1b[2J\xff\\x"), r"a\nb\u{1b}[2J\xff\\x");
    }
}
