//! System properties: reading them without bionic, and asking init to reboot.

mod area;
mod service;
mod store;

pub use area::{Damage, find_in_area};
pub use service::{Error, reboot};

use crate::device::System;
use crate::support::text;

/// The files that recovery's own init loads.
const RECOVERY_FILES: &[&str] = &["/default.prop", "/prop.default"];

/// These describe the installed system, if it is mounted, and that may be another device's.
const INSTALLED_FILES: &[&str] = &[
    "/system/etc/prop.default",
    "/system/build.prop",
    "/system/system/build.prop",
    "/system_root/system/build.prop",
    "/system_ext/etc/build.prop",
    "/vendor/default.prop",
    "/vendor/build.prop",
    "/odm/etc/build.prop",
    "/product/etc/build.prop",
    "/product/build.prop",
];

/// Real files are under 100 KiB.
const FILE_LIMIT: usize = 16 << 20;

/// The value of a property, from the live store or else from `.prop` files.
///
/// Recovery's own files can only add what a partial store has lost, so they are always asked.
/// The installed system's could change an assertion's outcome, so a readable store rules them out.
pub fn get(system: &dyn System, name: &[u8]) -> Option<Vec<u8>> {
    let installed = match store::find(system, name) {
        Some(Some(value)) => return Some(value),
        Some(None) => &[],
        None => INSTALLED_FILES,
    };
    let mut paths = RECOVERY_FILES.iter().chain(installed);
    paths.find_map(|path| find_in_file(&super::read_optional(system, path, FILE_LIMIT)?, name))
}

/// The first value given for `key` in the text of a `.prop` file.
pub fn find_in_file(text: &[u8], key: &[u8]) -> Option<Vec<u8>> {
    let text = text::clean(text);
    let lines = text.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    let mut settings = lines.filter(|line| !line.starts_with(b"#"));
    settings.find_map(|line| {
        let equals = line.iter().position(|&byte| byte == b'=')?;
        (line[..equals].trim_ascii() == key).then(|| line[equals + 1..].trim_ascii().to_vec())
    })
}
