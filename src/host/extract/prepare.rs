//! What a first plan settles before anything runs: the variant to take, and its data in raw form.

use anyhow::Result;
use indicatif::ProgressBar;

use super::images;
use super::notes::Notes;
use super::rivals::Taken;
use super::unwrap::{self, Unwrapper};
use crate::builtins::effects::{BlockUpdate, Effect, Foreseen};
use crate::host::choices::{Question, wait_status};
use crate::host::simulation::survey::transfer_list;
use crate::host::simulation::{Facts, partition_name};
use crate::host::{input, steps};
use crate::package::{LooseFile, Package, normal_name};
use crate::plan::{Answer, Plan, Step};
use crate::script::Source;

/// What the user has said of the phone. The rest stays open.
pub fn answer_from_flags(step: &Step<'_>, source: &Source, facts: &Facts) -> Answer {
    let given = match Question::of(step, source) {
        Some(Question::Property(key)) => facts.property(&key).map(|value| match &step.effect {
            Effect::TestsDevice(name) if name.text() == Some(value.as_bytes()) => b"OK".to_vec(),
            Effect::TestsDevice(_) => b"ERROR".to_vec(),
            _ => value.into(),
        }),
        Some(Question::Function(name)) => facts.answer(&name).map(Vec::from),
        Some(Question::Program(path)) => facts
            .answer(&path)
            .and_then(|it| it.parse().ok())
            .map(wait_status),
        _ => None,
    };
    given.map_or_else(
        || steps::name_partitions(step),
        |value| Answer::Gives(Foreseen::of(value)),
    )
}

/// The steps, without those that speak of a later variant of a partition's block update.
pub fn first_variant<'p, 's>(plan: &'p Plan<'s>, package: &Package) -> Vec<&'p Step<'s>> {
    let mut updated = Taken::default();
    let is_kept = |step: &&Step<'_>| {
        let device = match &step.effect {
            Effect::Updates(update) | Effect::Verifies(update) => &update.device,
            Effect::ReadsBlocks { device, .. } => device,
            _ => return true,
        };
        let Some(partition) = device.text().and_then(partition_name) else {
            return true;
        };
        let is_apart = updated.is_apart(&partition, step, &plan.tests);
        if !is_apart
            && matches!(step.effect, Effect::Updates(_))
            && absent_list(package, step).is_none()
        {
            updated.note(&partition, step);
        }
        !is_apart
    };
    plan.steps
        .iter()
        .filter(|step| !step.way.is_doomed)
        .filter(is_kept)
        .collect()
}

/// The transfer list of a block update, if the package lacks it.
pub fn absent_list<'a>(package: &Package, step: &'a Step<'_>) -> Option<&'a [u8]> {
    let Effect::Updates(update) = &step.effect else {
        return None;
    };
    update
        .list
        .entry()
        .filter(|name| package.entry(name).is_err())
}

pub fn takes_patch_from_file(effect: &Effect) -> bool {
    matches!(effect, Effect::Patches(patch) if patch.patches.iter().any(|(_, patch)| patch.text().is_some()))
}

/// The package, with each block update's data as the updater would need it.
pub fn with_raw_data(
    package: Package,
    steps: &[&Step<'_>],
    unwrapper: &Unwrapper,
    notes: &mut Notes,
) -> Result<Package> {
    let mut files = Vec::new();
    for step in steps {
        match &step.effect {
            Effect::EditsSuper {
                ops: Foreseen::Entry(name),
                ..
            } => unwrap::refuse(&package, name, input::not_text)?,
            Effect::Updates(update) => files.extend(raw_data(&package, update, unwrapper, notes)?),
            _ => {}
        }
    }
    Ok(Package::assembled(Some(package), files)?)
}

fn raw_data(
    package: &Package,
    update: &BlockUpdate,
    unwrapper: &Unwrapper,
    notes: &mut Notes,
) -> Result<Vec<LooseFile>> {
    let (Some(list), Some(new_data), Some(patches)) = (
        update.list.entry(),
        update.new_data.text(),
        update.patches.text(),
    ) else {
        return Ok(Vec::new());
    };
    unwrap::refuse(package, list, input::not_text)?;
    unwrap::refuse(package, patches, input::encryption)?;
    let (Some(list), mut files) = (transfer_list(package, update), Vec::new()) else {
        return Ok(Vec::new());
    };
    // People delete the empty file, or never had it.
    if package.entry(patches).is_err() && list.transfers.iter().all(|it| it.patch.is_none()) {
        files.push(LooseFile::empty(normal_name(patches)));
    }
    if let Some(unwrapped) = unwrapper.new_data(package, new_data, list.new_bytes())? {
        images::note_wrappings(notes, new_data, &unwrapped);
        files.push(input::loose_file(
            normal_name(new_data),
            unwrapped.path,
            &ProgressBar::hidden(),
        )?);
    }
    Ok(files)
}
