//! Android's own formats, which a static binary has no system library for.

pub mod boot_settings;
pub mod bootloader_message;
pub(crate) mod cache;
pub mod dynamic;
pub mod ext4;
pub mod fec;
pub(crate) mod fields;
pub mod hash_tree;
pub(crate) mod image_form;
pub mod labels;
pub(crate) mod mount_record;
pub(crate) mod partition_names;
pub(crate) mod programs;
pub mod properties;
pub(crate) mod superblock;

use std::path::Path;

use crate::device::System;

/// Reads a file that a recovery need not have. Any failure but its absence is logged.
fn read_optional(system: &dyn System, path: impl AsRef<Path>, limit: usize) -> Option<Vec<u8>> {
    system.kind(&path)?;
    let read = system.read(path, limit);
    read.inspect_err(|error| log::warn!("{error}")).ok()
}
