//! Text as people save it, and bytes as people can read them.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

const UTF8_MARK: &[u8] = b"\xef\xbb\xbf";

/// Returns the clean copy of a text file: no byte order mark, UTF-16 as UTF-8, and `\n` line ends.
///
/// Other bytes stay as they are, since a file does not say which legacy code page it uses.
pub fn clean(bytes: &[u8]) -> Cow<'_, [u8]> {
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => from_utf16(rest, u16::from_le_bytes).into(),
        [0xfe, 0xff, rest @ ..] => from_utf16(rest, u16::from_be_bytes).into(),
        // Without a mark, UTF-16 shows in the zero half of its first characters.
        [1..=0x7f, 0, 1..=0x7f, 0, ..] => from_utf16(bytes, u16::from_le_bytes).into(),
        [0, 1..=0x7f, 0, 1..=0x7f, ..] => from_utf16(bytes, u16::from_be_bytes).into(),
        _ => Cow::Borrowed(bytes.strip_prefix(UTF8_MARK).unwrap_or(bytes)),
    };
    if text.contains(&b'\r') {
        with_unix_line_ends(&text).into()
    } else {
        text
    }
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Vec<u8> {
    let (pairs, odd_byte) = bytes.as_chunks::<2>();
    let mut text: String = char::decode_utf16(pairs.iter().copied().map(unit))
        .map(|decoded| decoded.unwrap_or(char::REPLACEMENT_CHARACTER))
        .collect();
    // A stray byte must not vanish, but some tools append a one-byte line end.
    text.extend(odd_byte.iter().map(|&byte| char::from(byte)));
    text.into_bytes()
}

fn with_unix_line_ends(text: &[u8]) -> Vec<u8> {
    if !text.contains(&b'\n') {
        let swap = |&byte| if byte == b'\r' { b'\n' } else { byte };
        return text.iter().map(swap).collect();
    }
    let mut out = Vec::with_capacity(text.len());
    for &byte in text {
        // A file converted twice ends its lines with several carriage returns.
        while byte == b'\n' && out.pop_if(|last| *last == b'\r').is_some() {}
        out.push(byte);
    }
    out.pop_if(|last| *last == b'\r');
    out
}

/// The parts of a line between runs of white space.
pub fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    line.split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty())
}

/// Reads a number that is nothing but decimal digits.
pub fn decimal(digits: &[u8]) -> Option<u64> {
    digits.first().filter(|first| first.is_ascii_digit())?;
    str::from_utf8(digits).ok()?.parse().ok()
}

/// Renders bytes for a message: on one line, and cut short in the middle when very long.
pub fn shown(bytes: impl AsRef<[u8]>) -> String {
    const KEPT: usize = 100;
    let bytes = bytes.as_ref();
    if bytes.len() > 2 * KEPT + 3 {
        let tail = &bytes[bytes.len() - KEPT..];
        return format!("{}...{}", shown(&bytes[..KEPT]), shown(tail));
    }
    let mut out = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            if character.is_control() {
                out.extend(character.escape_default());
            } else {
                out.push(character);
            }
        }
        out.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    out
}

/// [`shown`] for a path.
pub fn shown_path(path: impl AsRef<Path>) -> String {
    shown(path.as_ref().as_os_str().as_bytes())
}

/// Script strings are bytes, and so are paths.
pub fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_saved_form_gives_the_clean_copy() {
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(bytes).collect()
        };
        for saved in [
            "a=é\nb\n".into(),
            "a=é\r\nb\r\n".into(),
            "a=é\r\r\nb\n".into(),
            "a=é\rb\r".into(),
            "\u{feff}a=é\r\nb\n".into(),
            utf16("\u{feff}a=é\r\nb\r\n", u16::to_le_bytes),
            utf16("\u{feff}a=é\nb\n", u16::to_be_bytes),
            utf16("a=é\nb\n", u16::to_le_bytes),
            utf16("a=é\nb\n", u16::to_be_bytes),
        ] {
            assert_eq!(clean(&saved), "a=é\nb\n".as_bytes(), "{saved:?}");
        }
    }

    #[test]
    fn legacy_bytes_and_inner_carriage_returns_stay() {
        assert_eq!(clean(b"caf\xe9\rx\r\n"), &b"caf\xe9\rx\n"[..]);
    }

    #[test]
    fn shown_text_is_one_short_line() {
        assert_eq!(shown(b"a\nb\xff"), "a\\nb\\xff");
        assert_eq!(shown([b'x'; 5000]).len(), 203);
    }
}
