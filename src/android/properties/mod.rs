//! System properties: reading them without bionic, and asking init to reboot.

mod area;
mod routes;
mod service;
mod store;
pub(crate) mod workspace;

pub use area::{Damage, find_in_area};
pub use service::{Error, reboot};

use std::sync::OnceLock;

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
pub fn get(system: &dyn System, name: &[u8]) -> Option<Vec<u8>> {
    Properties::default().get(system, name)
}

/// [`get`] for many look-ups: it reads the routes and recovery's files only once.
#[derive(Default)]
pub(crate) struct Properties {
    store: store::Store,
    loaded_by_init: OnceLock<Vec<Vec<u8>>>,
}

impl Properties {
    /// Recovery's own files can only add what a partial store has lost, so they are always asked.
    /// The installed system's could change an assertion's outcome, so a readable store rules them out.
    pub fn get(&self, system: &dyn System, name: &[u8]) -> Option<Vec<u8>> {
        self.get_from_store(system, name).unwrap_or_else(|| {
            let mut paths = RECOVERY_FILES.iter().chain(INSTALLED_FILES);
            paths.find_map(|path| find_in_file(&read_file(system, path)?, name))
        })
    }

    /// Whether the answer owes nothing to the installed system.
    pub fn is_the_recoverys(&self, system: &dyn System, name: &[u8]) -> bool {
        let states_it = |path: &&str| {
            read_file(system, path).is_some_and(|text| find_in_file(&text, name).is_some())
        };
        self.get_from_store(system, name).is_some() || RECOVERY_FILES.iter().any(states_it)
    }

    /// The outer None means that there is no store.
    fn get_from_store(&self, system: &dyn System, name: &[u8]) -> Option<Option<Vec<u8>>> {
        Some(self.store.find(system, name)?.or_else(|| {
            let read = || {
                RECOVERY_FILES
                    .iter()
                    .filter_map(|path| read_file(system, path))
                    .collect()
            };
            let mut files = self.loaded_by_init.get_or_init(read).iter();
            files.find_map(|text| find_in_file(text, name))
        }))
    }
}

fn read_file(system: &dyn System, path: &str) -> Option<Vec<u8>> {
    super::read_optional(system, path, FILE_LIMIT)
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
