//! What an op list makes of super: worked out in memory, and then written or only foreseen.

use std::collections::BTreeSet;

use super::store::open_device;
use super::{Error, Location, Metadata, Name, Op, OpList, Placement, Super, mapping, rerun};
use crate::android::properties;
use crate::device::{Access, System};

/// An op list, and what its script offers beside it.
#[derive(Clone, Copy)]
pub(crate) struct Order<'a> {
    pub ops: &'a OpList,
    /// The lists that the script is sure to apply after this one, in order.
    pub later: &'a [OpList],
    /// The image to start from if super has no metadata.
    pub empty_super: Option<&'a [u8]>,
}

pub(super) struct Change {
    pub after: Metadata,
    is_blank: bool,
    /// The partitions whose mappings could go stale.
    to_unmap: BTreeSet<Name>,
}

/// Runs an op list, unless the metadata shows that it has run.
///
/// `empty_super` is the image to start from if super has no metadata. Nothing is unmapped or
/// written before every op has succeeded in memory.
pub fn update(system: &dyn System, ops: &OpList, empty_super: Option<&[u8]>) -> Result<(), Error> {
    let later = &[];
    Order {
        ops,
        later,
        empty_super,
    }
    .apply(system)
}

impl Order<'_> {
    /// [`update`], which also skips a list whose result the later ones have replaced.
    pub fn apply(self, system: &dyn System) -> Result<(), Error> {
        let location = Location::find(system).for_names(self.ops.has_suffixes());
        let store = Super::open(system, &location, Access::Update)?;
        store.settle()?;
        let change = self.work_out(system, &location, store.read())?;
        for name in &change.to_unmap {
            mapping::unmap_exactly(system, name)?;
        }
        if change.is_blank {
            store.format(&change.after)
        } else {
            store.write(&change.after)
        }
    }

    pub(super) fn work_out(
        self,
        system: &dyn System,
        location: &Location,
        stored: Result<Metadata, Error>,
    ) -> Result<Change, Error> {
        let (before, is_blank) = match (stored, self.empty_super) {
            (Err(missing @ Error::NoMetadata { .. }), Some(image)) => {
                log::warn!("{missing}; starting from the package's empty super");
                let parsed = Metadata::parse_empty_image(image, location.slot());
                (parsed.map_err(Error::EmptyImage)?, true)
            }
            (stored, _) => (stored?, false),
        };
        let boot = Location::find(system);
        let placement = placement(system, &boot);
        let located = |list: &OpList| {
            let own = boot.clone().for_names(list.has_suffixes());
            (own.slot() == location.slot()).then(|| list.with_suffix(&own.suffix))
        };
        let ops = self.ops.with_suffix(&location.suffix);
        let later = Vec::from_iter(self.later.iter().filter_map(located));
        let after = if !is_blank && rerun::is_done(&ops, &before) {
            log::info!("the dynamic partitions are already as the op list leaves them");
            before.clone()
        } else {
            let measured = measured(system, location, before.clone())?;
            if !is_blank && rerun::is_superseded(&ops, &later, &measured, placement) {
                log::info!("the dynamic partitions are already as a later op list leaves them");
                before.clone()
            } else {
                measured.edited(&ops, placement)?
            }
        };
        after.check().map_err(Error::Unfit)?;
        Ok(Change {
            to_unmap: names_to_unmap(&ops, &before, is_blank),
            after,
            is_blank,
        })
    }
}

/// Checks each device's size, and takes the alignment that the kernel asks for.
fn measured(
    system: &dyn System,
    location: &Location,
    mut metadata: Metadata,
) -> Result<Metadata, Error> {
    for (index, device) in metadata.devices.iter_mut().enumerate() {
        let path = location.device_path(index, device);
        let file = open_device(system, &path, device.size)?;
        device.alignment = file.minimum_io_size().unwrap_or(device.alignment);
    }
    Ok(metadata)
}

fn placement(system: &dyn System, boot: &Location) -> Placement {
    let virtual_ab = || properties::get(system, b"ro.virtual_ab.enabled").unwrap_or_default();
    if boot.suffix.is_empty() || matches!(&virtual_ab()[..], b"1" | b"y" | b"yes" | b"on" | b"true")
    {
        Placement::Lowest
    } else {
        Placement::HalfPerSlot
    }
}

fn names_to_unmap(ops: &OpList, before: &Metadata, is_blank: bool) -> BTreeSet<Name> {
    let (mut names, mut all) = (BTreeSet::new(), is_blank);
    for line in &ops.lines {
        match &line.op {
            Op::Add { name, .. } | Op::Remove { name } | Op::Resize { name, .. } => {
                names.insert(name.clone());
            }
            op => all |= *op == Op::RemoveAllGroups,
        }
    }
    if all {
        names.extend(before.partitions.iter().map(|it| it.name.clone()));
    }
    names
}
