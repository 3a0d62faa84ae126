//! Partitions inside `super`.

use std::os::unix::ffi::OsStrExt;

use super::{Builtin, Family, Form, OnFailure};
use crate::android::dynamic::{self, OpList};
use crate::session::{Call, Outcome, Stop, Value};

/// An empty super is a few KiB, but a build may pad it to its first partition.
const EMPTY_SUPER_LIMIT: u64 = 16 << 20;

pub const FAMILY: Family = Family {
    title: "Dynamic partitions",
    builtins: &[
        Builtin {
            name: "update_dynamic_partitions",
            forms: &[
                Form::since(100, "op_list"),
                Form::since(130, "op_list, empty_super"),
            ],
            summary: "Applies an [op list](dynamic-partitions.md) to the metadata on `super`, and gives `\"t\"`. If there is no metadata, it starts from the blob `empty_super`.",
            differences: "checks the whole list before it unmaps or writes anything. Skips a list that has already run, without `retry`. Updates the current slot's metadata. The package may lack the entry for `empty_super`.",
            on_failure: OnFailure::False,
            run: update,
        },
        Builtin {
            name: "map_partition",
            forms: &[Form::since(100, "name")],
            summary: "Makes a dynamic partition of the current slot a writable block device, and gives its path.",
            differences: "replaces a read-only mapping that nothing uses.",
            on_failure: OnFailure::False,
            run: map,
        },
        Builtin {
            name: "unmap_partition",
            forms: &[Form::since(100, "name")],
            summary: "Removes a dynamic partition's block device if there is one, and gives `\"t\"`.",
            differences: "",
            on_failure: OnFailure::False,
            run: unmap,
        },
    ],
};

fn update(call: &mut Call<'_, '_>) -> Outcome {
    let ops = call.loaded_blob(0, OpList::MAX_SIZE)?;
    let empty_super = match call.count() {
        2 => empty_super(call)?,
        _ => Vec::new(),
    };
    let empty_super = Some(&empty_super[..]).filter(|image| !image.is_empty());
    dynamic::update(call.session.system, &OpList::parse(&ops)?, empty_super)?;
    Ok(Value::truth(true))
}

/// LineageOS's incrementals name this entry without holding it. By now they may have patched a partition.
fn empty_super(call: &mut Call<'_, '_>) -> Result<Vec<u8>, Stop> {
    let blob = call.possibly_absent_blob(1)?;
    if let Some(absence) = blob.absence(call.session.package) {
        log::info!("going on without an empty super: {}", absence.message);
        return Ok(Vec::new());
    }
    call.load(blob, EMPTY_SUPER_LIMIT)
}

fn map(call: &mut Call<'_, '_>) -> Outcome {
    let name = call.required(0, "the partition's name")?;
    let node = dynamic::map(call.session.system, &name)?;
    call.session.name_partition(&node, &name);
    Ok(Value::text(node.as_os_str().as_bytes()))
}

fn unmap(call: &mut Call<'_, '_>) -> Outcome {
    let name = call.required(0, "the partition's name")?;
    dynamic::unmap(call.session.system, &name)?;
    Ok(Value::truth(true))
}
