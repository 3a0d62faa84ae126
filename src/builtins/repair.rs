//! Error correction on verified partitions.

use super::effects::Effect;
use super::table::Table;
use super::{Builtin, Form, OnFailure};
use crate::android::fec;
use crate::blocks::RangeSet;
use crate::recovery::Cause;
use crate::session::{Call, Failure, Outcome, Value};
use crate::support::text::{as_path, shown};

pub const FAMILY: Table = Table {
    title: "Repair",
    entries: &[Builtin {
        name: "block_image_recover",
        forms: &[Form::since(70, "device, ranges")],
        summary: "[Repairs](verity.md) the damaged blocks among the ranges from the partition's own parity, and gives `\"t\"`.",
        differences: "also repairs AVB images. Writes nothing unless every block can be restored.",
        on_failure: OnFailure::False,
        run: recover,
    }
    .does(|arguments| Effect::Repairs(arguments.at(0)))],
};

fn recover(call: &mut Call<'_, '_>) -> Outcome {
    let [device, ranges] = call.texts()?;
    let ranges = RangeSet::parse(&ranges).map_err(|error| call.bad_argument(error))?;
    let count = fec::repair(call.session.system, as_path(&device), ranges.ranges())
        .map_err(|error| Failure::from(error).because(Cause::Repair))?;
    log::info!("repaired {count} blocks of {}", shown(device));
    Ok(Value::truth(true))
}
