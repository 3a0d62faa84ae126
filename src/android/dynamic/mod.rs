//! Dynamic partitions: the metadata on `super`, the op lists that change it, and mapping.

mod allocation;
mod decode;
mod edit;
mod encode;
mod error;
mod mapping;
mod metadata;
mod op_list;
mod rerun;
mod store;

use std::collections::BTreeSet;
use std::path::Path;

pub use allocation::Placement;
pub use error::{Damage, Error, OpProblem, Unfit};
pub use mapping::{map, unmap};
pub use metadata::{DEFAULT_GROUP, Device, Extent, Geometry, Group, Metadata, Name, Partition};
pub use op_list::{Line, Op, OpList};
pub use store::{Location, Super};

use super::properties;
use crate::device::{Access, File, System};

/// Runs an op list, unless the metadata shows that it has run.
///
/// `empty_super` is the image to start from if super has no metadata. Nothing is unmapped or
/// written before every op has succeeded in memory.
pub fn update(system: &dyn System, ops: &OpList, empty_super: Option<&[u8]>) -> Result<(), Error> {
    let location = Location::find(system);
    let ops = ops.with_suffix(&location.suffix);
    let store = Super::open(system, &location, Access::Update)?;
    store.settle()?;
    let (mut before, is_blank) = match (store.read(), empty_super) {
        (Err(missing @ Error::NoMetadata { .. }), Some(image)) => {
            log::warn!("{missing}; starting from the package's empty super");
            let parsed = Metadata::parse_empty_image(image, location.slot());
            (parsed.map_err(Error::EmptyImage)?, true)
        }
        (read, _) => (read?, false),
    };
    let after = if !is_blank && rerun::is_done(&ops, &before) {
        log::info!("the dynamic partitions are already as the op list leaves them");
        before.clone()
    } else {
        measure_devices(system, &location, &mut before)?;
        before.edited(&ops, placement(system, &location))?
    };
    after.check().map_err(Error::Unfit)?;

    for name in names_to_unmap(&ops, &before, is_blank) {
        mapping::unmap_exactly(system, name)?;
    }
    if is_blank {
        store.format(&after)
    } else {
        store.write(&after)
    }
}

/// Checks each device's size, and takes the alignment that the kernel asks for.
fn measure_devices(
    system: &dyn System,
    location: &Location,
    metadata: &mut Metadata,
) -> Result<(), Error> {
    for (index, device) in metadata.devices.iter_mut().enumerate() {
        let path = location.device_path(index, device);
        let file = open_device(system, &path, device.size)?;
        device.alignment = file.minimum_io_size().unwrap_or(device.alignment);
    }
    Ok(())
}

fn open_device(system: &dyn System, path: &Path, needed: u64) -> Result<File, Error> {
    let file = system.open(path, Access::Read)?;
    let size = file.size()?;
    if size < needed {
        let path = path.to_owned();
        return Err(Error::SmallDevice { path, size, needed });
    }
    Ok(file)
}

fn placement(system: &dyn System, location: &Location) -> Placement {
    let virtual_ab = || properties::get(system, b"ro.virtual_ab.enabled").unwrap_or_default();
    if location.suffix.is_empty()
        || matches!(&virtual_ab()[..], b"1" | b"y" | b"yes" | b"on" | b"true")
    {
        Placement::Lowest
    } else {
        Placement::HalfPerSlot
    }
}

/// The partitions whose mappings could go stale.
fn names_to_unmap<'a>(ops: &'a OpList, before: &'a Metadata, is_blank: bool) -> BTreeSet<&'a Name> {
    let (mut names, mut all) = (BTreeSet::new(), is_blank);
    for line in &ops.lines {
        match &line.op {
            Op::Add { name, .. } | Op::Remove { name } | Op::Resize { name, .. } => {
                names.insert(name);
            }
            op => all |= *op == Op::RemoveAllGroups,
        }
    }
    if all {
        names.extend(before.partitions.iter().map(|partition| &partition.name));
    }
    names
}
