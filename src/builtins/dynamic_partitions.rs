//! Partitions inside `super`.

use std::os::unix::ffi::OsStrExt;

use super::effects::Effect;
use super::table::Table;
use super::{Builtin, Form, OnFailure};
use crate::android::dynamic::{self, OpList, Order};
use crate::session::{Call, Failure, Outcome, Stop, Value};

/// An empty super is a few KiB, but a build may pad it to its first partition.
pub(crate) const EMPTY_SUPER_LIMIT: u64 = 16 << 20;

pub const FAMILY: Table = Table {
    title: "Dynamic partitions",
    entries: &[
        Builtin {
            name: "update_dynamic_partitions",
            forms: &[
                Form::since(100, "op_list"),
                Form::since(130, "op_list, empty_super"),
            ],
            summary: "Applies an [op list](dynamic-partitions.md) to the metadata on `super`, and gives `\"t\"`. If there is no metadata, it starts from the blob `empty_super`.",
            differences: "checks the whole list before it unmaps or writes anything. Skips a list that has already run, without `retry`. Updates the current slot's metadata. Names that end in `_a` or `_b` get no suffix, as in Android 10. The package may lack the entry for `empty_super`.",
            on_failure: OnFailure::False,
            run: update,
        }
        .does(|arguments| Effect::EditsSuper {
            ops: arguments.at(0),
            empty_super: arguments.get(1),
        }),
        Builtin {
            name: "map_partition",
            forms: &[Form::since(100, "name")],
            summary: "Makes a dynamic partition of the current slot a writable block device, and gives its path.",
            differences: "replaces a read-only mapping that nothing uses. A name that ends in `_a` or `_b` gets no suffix, as in Android 10.",
            on_failure: OnFailure::False,
            run: map,
        }
        .does(|arguments| Effect::Maps(arguments.at(0))),
        Builtin {
            name: "unmap_partition",
            forms: &[Form::since(100, "name")],
            summary: "Removes a dynamic partition's block device if there is one, and gives `\"t\"`.",
            differences: "",
            on_failure: OnFailure::False,
            run: unmap,
        }
        .does(|_| Effect::Unmaps),
    ],
};

/// The error in the screen's words.
pub(crate) fn failure(error: dynamic::Error) -> Failure {
    let cure = error.cure();
    let mut failure = Failure::from(error);
    failure.message.extend(cure.map(|cure| format!("\n{cure}")));
    failure
}

/// The op list and the empty super, which has no bytes if there is none.
pub(crate) fn op_list_arguments(call: &mut Call<'_, '_>) -> Result<(Vec<u8>, Vec<u8>), Stop> {
    let ops = call.loaded_blob(0, OpList::MAX_SIZE)?;
    match call.count() {
        2 => Ok((ops, empty_super(call)?)),
        _ => Ok((ops, Vec::new())),
    }
}

fn update(call: &mut Call<'_, '_>) -> Outcome {
    let (ops, empty_super) = op_list_arguments(call)?;
    let empty_super = Some(&empty_super[..]).filter(|image| !image.is_empty());
    let order = Order {
        ops: &OpList::parse(&ops)?,
        later: &call.session.op_lists_after(call.span()),
        empty_super,
    };
    order.apply(call.session.system).map_err(failure)?;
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
    // LineageOS maps partitions for its backup tool before the op list has made them.
    let node = dynamic::map(call.session.system, &name).map_err(|error| Failure {
        is_routine: error.is_absence(),
        ..failure(error)
    })?;
    call.session.name_partition(&node, &name);
    Ok(Value::text(node.as_os_str().as_bytes()))
}

fn unmap(call: &mut Call<'_, '_>) -> Outcome {
    let name = call.required(0, "the partition's name")?;
    dynamic::unmap(call.session.system, &name)?;
    Ok(Value::truth(true))
}
