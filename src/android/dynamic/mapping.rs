//! Dynamic partitions as block devices.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::metadata::SECTOR;
use super::store::open_device;
use super::{Error, Extent, Location, Metadata, Name, Super};
use crate::device::{Access, Kind, Mapping, Segment, System};
use crate::support::text::shown;

/// A program that probes new devices holds them open for a moment.
const BUSY_RETRIES: u32 = 20;
const BUSY_PAUSE: Duration = Duration::from_millis(50);

/// Maps a partition for writing, and returns its node. A name without a suffix is the current slot's.
pub fn map(system: &dyn System, name: &[u8]) -> Result<PathBuf, Error> {
    let boot = Location::find(system);
    let (location, name) = boot.clone().of_partition(&Name::from(name));
    let existing = find(system, "map", &name)?;
    // Recovery may have mapped it read-only. That can be undone only while nothing uses it,
    // and only from the slot of the metadata that recovery read.
    if let Some(Mapping::Active {
        node,
        read_only,
        in_use,
    }) = &existing
        && (!read_only || *in_use || location.slot() != boot.slot())
    {
        return Ok(node.clone());
    }
    let metadata = Super::open(system, &location, Access::Read)?.read()?;
    let segments = segments(system, &location, &metadata, &name)?;
    if let Some(existing) = existing {
        remove(system, &name, &existing)?;
    }
    let created = system.create_mapping(&name.0, &segments);
    created.map_err(|source| failure("map", &name, source))
}

/// Unmaps what [`map`] maps for this name, if it is mapped.
pub fn unmap(system: &dyn System, name: &[u8]) -> Result<(), Error> {
    let (_, name) = Location::find(system).of_partition(&Name::from(name));
    unmap_exactly(system, &name)
}

/// Takes a name that has its suffix.
pub(super) fn unmap_exactly(system: &dyn System, name: &Name) -> Result<(), Error> {
    match find(system, "unmap", name)? {
        Some(mapping) => remove(system, name, &mapping),
        None => Ok(()),
    }
}

fn failure(action: &'static str, name: &Name, source: io::Error) -> Error {
    let name = name.clone();
    Error::Mapper {
        action,
        name,
        source,
    }
}

fn find(system: &dyn System, action: &'static str, name: &Name) -> Result<Option<Mapping>, Error> {
    match system.mapping(&name.0) {
        Ok(Some(Mapping::Suspended)) => Err(Error::Suspended {
            action,
            name: name.clone(),
        }),
        Err(error) if error.kind() == io::ErrorKind::Unsupported => Ok(None),
        found => found.map_err(|source| failure(action, name, source)),
    }
}

fn remove(system: &dyn System, name: &Name, mapping: &Mapping) -> Result<(), Error> {
    let mut retries = 0..BUSY_RETRIES;
    while let Err(source) = system.remove_mapping(&name.0) {
        if let Mapping::Active { node, .. } = mapping
            && let Some(point) = mount_point(system, node)
        {
            let name = name.clone();
            return Err(Error::Mounted { name, point });
        }
        if source.kind() != io::ErrorKind::ResourceBusy || retries.next().is_none() {
            return Err(failure("unmap", name, source));
        }
        system.sleep(BUSY_PAUSE);
    }
    Ok(())
}

fn mount_point(system: &dyn System, node: &Path) -> Option<PathBuf> {
    let number = |path: &Path| {
        let found = system.metadata(path).ok()?;
        (found.kind == Kind::BlockDevice).then_some(found.device_number)
    };
    let is_node =
        |path: &Path| path == node || number(path).is_some_and(|it| Some(it) == number(node));
    let mut mounts = system.mounts().ok()?.into_iter();
    Some(mounts.find(|mount| is_node(&mount.source))?.point)
}

pub(super) fn segments(
    system: &dyn System,
    location: &Location,
    metadata: &Metadata,
    name: &Name,
) -> Result<Vec<Segment>, Error> {
    let Some(partition) = metadata.partition(name) else {
        let names = Vec::from_iter(metadata.partitions.iter().map(|it| &it.name.0[..]));
        let known = match names[..] {
            [] => "none".into(),
            _ => shown(names.join(&b", "[..])),
        };
        let (name, path) = (name.clone(), location.path.clone());
        return Err(Error::NoPartition { name, path, known });
    };
    if partition.size() == 0 {
        return Err(Error::Empty(name.clone()));
    }
    if let Err(problem) = metadata.check_extents(|owner| owner == name) {
        let name = name.clone();
        return Err(Error::Unsafe { name, problem });
    }
    let segment = |extent: &Extent| {
        let length = extent.sector_count() * SECTOR;
        let Some(index) = extent.device else {
            return Ok(Segment {
                length,
                source: None,
            });
        };
        let path = location.device_path(index, &metadata.devices[index]);
        // The kernel would only say that the table is invalid.
        open_device(system, &path, extent.sectors.end * SECTOR)?;
        let source = Some((path, extent.sectors.start * SECTOR));
        Ok(Segment { length, source })
    };
    let extents = partition.extents.iter().filter(|it| it.sector_count() > 0);
    extents.map(segment).collect()
}
