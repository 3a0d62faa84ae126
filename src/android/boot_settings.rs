//! What the bootloader tells Android, such as the slot that it booted.

use std::path::PathBuf;

use super::{properties, read_optional};
use crate::device::System;
use crate::support::text::as_path;

const DEVICE_TREE: &str = "/proc/device-tree/firmware/android";

/// The kernel holds at most 32 KiB of bootconfig, and less command line.
const FILE_LIMIT: usize = 1 << 20;

/// The value of a setting, from the first source that has it.
pub fn get(system: &dyn System, name: &str) -> Option<Vec<u8>> {
    let property = || properties::get(system, format!("ro.boot.{name}").as_bytes());
    from_device_tree(system, name)
        .or_else(|| property().filter(|value| !value.is_empty()))
        .or_else(|| from_kernel(system, name))
}

/// `_a` or `_b`, and empty on a device without slots.
pub fn slot_suffix(system: &dyn System) -> Vec<u8> {
    get(system, "slot_suffix").unwrap_or_default()
}

fn from_device_tree(system: &dyn System, name: &str) -> Option<Vec<u8>> {
    let directory = match from_kernel(system, "android_dt_dir") {
        Some(moved) if !moved.is_empty() => as_path(&moved).to_owned(),
        _ => PathBuf::from(DEVICE_TREE),
    };
    let node = |name| {
        let mut value = read_optional(system, directory.join(name), FILE_LIMIT)?;
        (!value.is_empty()).then(|| {
            value.pop_if(|last| *last == 0);
            value
        })
    };
    node("compatible").filter(|kind| kind == b"android,firmware")?;
    node(name)
}

fn from_kernel(system: &dyn System, name: &str) -> Option<Vec<u8>> {
    let key = format!("androidboot.{name}").into_bytes();
    let read = |path| read_optional(system, path, FILE_LIMIT).unwrap_or_default();
    find_in_bootconfig(&read("/proc/bootconfig"), &key)
        .or_else(|| find_in_command_line(&read("/proc/cmdline"), &key))
}

/// A key that stands alone has the empty value.
fn key_and_value(setting: &[u8]) -> (&[u8], &[u8]) {
    let mut parts = setting.splitn(2, |&byte| byte == b'=');
    let mut next = || parts.next().unwrap_or_default();
    (next(), next())
}

/// The first value for `key` in lines like `key = "one", "two"`, as `one,two`.
pub fn find_in_bootconfig(text: &[u8], key: &[u8]) -> Option<Vec<u8>> {
    let mut settings = text.split(|&byte| byte == b'\n').map(key_and_value);
    let (_, value) = settings.find(|(name, _)| name.trim_ascii() == key)?;
    let pieces = value.split(|&byte| byte == b'"').enumerate();
    let unquoted = pieces.flat_map(|(index, piece)| match index % 2 {
        0 => piece.trim_ascii(),
        _ => piece,
    });
    Some(unquoted.copied().collect())
}

/// The first value for `key` on a kernel command line, where quotes protect spaces.
pub fn find_in_command_line(text: &[u8], key: &[u8]) -> Option<Vec<u8>> {
    let mut quoted = false;
    let mut words = text.trim_ascii().split(|&byte| {
        quoted ^= byte == b'"';
        !quoted && byte.is_ascii_whitespace()
    });
    words.find_map(|word| {
        let word: Vec<u8> = word.iter().copied().filter(|&byte| byte != b'"').collect();
        let (name, value) = key_and_value(&word);
        (name == key).then(|| value.to_vec())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn command_lines_honour_quotes_and_the_first_value() {
        let line = b"quiet x=\"y k=hidden\" kk=1 k=\"a b\"=c k=late last=z\n";
        let find = |key: &str| find_in_command_line(line, key.as_bytes());
        assert_eq!(find("k").unwrap(), b"a b=c");
        assert_eq!(find("last").unwrap(), b"z");
        assert_eq!(find("quiet").unwrap(), b"");
        assert_eq!(find("y"), None);
    }

    #[test]
    fn bootconfig_lists_read_as_on_the_command_line() {
        let text = b"kk = \"1\"\nk = \"a b\", \"c\"\nk = \"late\"\nempty = \"\"\n";
        let find = |key: &str| find_in_bootconfig(text, key.as_bytes());
        assert_eq!(find("k").unwrap(), b"a b,c");
        assert_eq!(find("empty").unwrap(), b"");
        assert_eq!(find("absent"), None);
    }
}
