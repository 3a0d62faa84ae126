//! Partitions that hold filesystems: their devices, and where they are mounted.

use std::path::{Path, PathBuf};

use super::{Result, flash};
use crate::android::partition_names::{self, is_same_device};
use crate::device::{self, Context, Mounted, System};
use crate::support::text::as_path;

/// `ubi0:name`, on whichever attached device has a volume of that name.
fn ubi_volume(system: &dyn System, name: &[u8]) -> PathBuf {
    if name.contains(&b':') || name.contains(&b'/') {
        return as_path(name).to_owned();
    }
    let class = Path::new("/sys/class/ubi");
    let volumes = system.list(class).unwrap_or_default();
    let volume = volumes.iter().find(|volume| {
        system
            .read(class.join(volume).join("name"), 4096)
            .is_ok_and(|found| found.trim_ascii_end() == name)
    });
    let device =
        volume.and_then(|volume| volume.as_encoded_bytes().split(|&byte| byte == b'_').next());
    as_path(&[device.unwrap_or(b"ubi0"), b":", name].concat()).to_owned()
}

/// The device that a location stands for.
pub(crate) fn locate(
    system: &dyn System,
    partition_type: &[u8],
    location: &[u8],
) -> Result<PathBuf> {
    Ok(match partition_type {
        b"MTD" if !location.contains(&b'/') => flash::block_device(system, location)?,
        b"UBI" => ubi_volume(system, location),
        _ => {
            partition_names::find(system, location)?.unwrap_or_else(|| as_path(location).to_owned())
        }
    })
}

/// Where a device is mounted, if anywhere.
pub(crate) fn mount_of(system: &dyn System, device: &Path) -> Option<Mounted> {
    system
        .mounts()
        .ok()?
        .into_iter()
        .find(|mounted| is_same_device(system, &mounted.source, device))
}

/// What is uppermost on a mount point, if anything is.
pub(crate) fn mounted_on(system: &dyn System, point: &Path) -> device::Result<Option<Mounted>> {
    let point = system.canonical(point).unwrap_or_else(|_| point.to_owned());
    let mounts = system.mounts().context("read", "/proc/mounts")?;
    Ok(mounts.into_iter().rfind(|mounted| mounted.point == point))
}
