//! The phone's properties: those that the user gives, and those that are assumed.

use std::path::Path;

use super::Simulation;
use crate::android::properties::find_in_file;
use crate::support::parallel::lock;
use crate::support::text;

/// Where builtins find the recovery's own properties.
const RECOVERY_FILE: &str = "/default.prop";

impl Simulation {
    /// Adds a property to the recovery's, or to a `file` that the folder lacks. Nothing is stored.
    pub(crate) fn assume(&self, file: Option<&Path>, key: &[u8], value: &[u8]) {
        let file = file.unwrap_or(Path::new(RECOVERY_FILE));
        let files = &mut lock(&self.assumed_files);
        files
            .entry(file.into())
            .or_default()
            .extend([key, b"=", value, b"\n"].concat());
    }

    pub(super) fn assumed_file(&self, path: &Path) -> Option<Vec<u8>> {
        lock(&self.assumed_files).get(path).cloned()
    }

    /// The recovery's, as a `.prop` file.
    pub(super) fn all_properties(&self) -> Vec<u8> {
        let assumed = self.assumed_file(Path::new(RECOVERY_FILE));
        [&self.properties[..], &assumed.unwrap_or_default()].concat()
    }

    pub(crate) fn property(&self, key: &[u8]) -> Option<Vec<u8>> {
        find_in_file(&self.all_properties(), key)
    }
}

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
