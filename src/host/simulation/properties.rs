//! `device.prop`, as people get a phone's properties.

use crate::support::text;

/// Takes `key=value` lines, and the `[key]: [value]` lines of `adb shell getprop`.
pub fn as_prop_file(saved: &[u8]) -> Vec<u8> {
    let (text, mut file, mut is_in_value) = (text::clean(saved), Vec::new(), false);
    for line in text.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii) {
        let listed = line.strip_prefix(b"[").and_then(|rest| {
            let end = memchr::memmem::find(rest, b"]: [")?;
            Some((&rest[..end], &rest[end + 4..]))
        });
        match listed {
            Some((key, value)) => {
                let value = value.strip_suffix(b"]").unwrap_or(value);
                file.extend([key, b"=", value, b"\n"].concat());
            }
            // A value's further lines must not pass for properties.
            None if is_in_value => {}
            None => file.extend([line, b"\n"].concat()),
        }
        is_in_value = (is_in_value || listed.is_some()) && !line.ends_with(b"]");
    }
    file
}
