//! Dynamic partitions. Each is an image of its own, and there is no `super`.

use std::collections::BTreeSet;
use std::path::Path;

use super::Simulation;
use super::nodes::plain_name;
use super::partition::ROOM;
use super::records::Sizing;
use crate::android::dynamic::{
    self, DEFAULT_GROUP, Device, Geometry, Group, Metadata, Name, Op, OpList, Placement,
};
use crate::builtins::op_list_arguments;
use crate::device::Context;
use crate::host::steps::MAPPER;
use crate::session::{Call, Failure, Outcome, Value};
use crate::support::parallel::lock;
use crate::support::text::shown;

fn image_name(name: &[u8]) -> Result<String, Failure> {
    plain_name(name).ok_or_else(|| Failure::new(format!("{} cannot name an image", shown(name))))
}

pub fn map(_: &Simulation, call: &mut Call<'_, '_>) -> Outcome {
    let name = call.required(0, "the partition's name")?;
    let node = format!("{MAPPER}{}", image_name(&name)?);
    call.session.name_partition(Path::new(&node), &name);
    Ok(Value::text(node))
}

pub fn unmap(_: &Simulation, call: &mut Call<'_, '_>) -> Outcome {
    call.required(0, "the partition's name")?;
    Ok(Value::truth(true))
}

pub fn update(simulation: &Simulation, call: &mut Call<'_, '_>) -> Outcome {
    let (ops, _) = op_list_arguments(call)?;
    let ops = OpList::parse(&ops)?;
    let after = presumed_super(&ops).edited(&ops, Placement::Lowest)?;
    after.check().map_err(dynamic::Error::Unfit)?;
    for partition in &after.partitions {
        image_name(&partition.name.0)?;
    }
    simulation.pretend("that super has room for what the op list asks".into());
    let mut is_emptied = false;
    for line in &ops.lines {
        match &line.op {
            Op::RemoveAllGroups => {
                is_emptied = true;
                let known = lock(&simulation.records).partitions.clone();
                for (name, _) in known
                    .iter()
                    .filter(|&(_, &sizing)| sizing == Sizing::Logical)
                {
                    remove(simulation, name)?;
                }
            }
            Op::Remove { name } => remove(simulation, &image_name(&name.0)?)?,
            // Otherwise a partition that is there already comes from an earlier run of this list.
            Op::Add { name, .. } if is_emptied => remove(simulation, &image_name(&name.0)?)?,
            Op::Resize { name, size } => resize(simulation, &image_name(&name.0)?, *size)?,
            _ => {}
        }
    }
    simulation.save().context("write", super::RECORDS)?;
    Ok(Value::truth(true))
}

fn remove(simulation: &Simulation, name: &str) -> Result<(), Failure> {
    let partition = simulation.partition(name);
    partition.remove().context("delete", &partition.path)?;
    lock(&simulation.records).partitions.remove(&partition.name);
    Ok(())
}

fn resize(simulation: &Simulation, name: &str, size: u64) -> Result<(), Failure> {
    let partition = simulation.partition(name);
    let resized = partition.resize(size.next_multiple_of(crate::blocks::BLOCK));
    resized.context("resize", &partition.path)?;
    let sizings = &mut lock(&simulation.records).partitions;
    sizings.insert(partition.name.clone(), Sizing::Logical);
    Ok(())
}

/// A roomy super with whatever the list uses before adding it, for the real rules to judge the list.
fn presumed_super(ops: &OpList) -> Metadata {
    let default = Name::from(DEFAULT_GROUP);
    let mut metadata = Metadata {
        geometry: Geometry {
            copy_size: 1 << 20,
            slots: 1,
            block_size: crate::blocks::BLOCK as u32,
        },
        header_flags: None,
        partitions: Vec::new(),
        groups: Vec::new(),
        devices: vec![Device {
            name: "super".into(),
            size: ROOM,
            first_sector: 1 << 13,
            alignment: 1 << 20,
            alignment_offset: 0,
        }],
    };
    let (mut seen_partitions, mut seen_groups) = (BTreeSet::new(), BTreeSet::from([&default]));
    let mut groups = vec![&default];
    for line in &ops.lines {
        let (name, group) = match &line.op {
            Op::Add { name, group } | Op::Move { name, group } => (Some(name), Some(group)),
            Op::Remove { name } | Op::Resize { name, .. } => (Some(name), None),
            Op::AddGroup { group, .. }
            | Op::ResizeGroup { group, .. }
            | Op::RemoveGroup { group } => (None, Some(group)),
            // Nothing from before survives it.
            Op::RemoveAllGroups => break,
        };
        let name = name.filter(|name| seen_partitions.insert(*name));
        if let Some(name) = name.filter(|_| !matches!(line.op, Op::Add { .. })) {
            let partition = dynamic::Partition::new(name.clone(), default.clone());
            metadata.partitions.push(partition);
        }
        let group = group.filter(|group| seen_groups.insert(*group));
        groups.extend(group.filter(|_| !matches!(line.op, Op::AddGroup { .. })));
    }
    let unlimited = |name: &Name| Group {
        name: name.clone(),
        limit: 0,
    };
    metadata.groups = groups.into_iter().map(unlimited).collect();
    metadata
}
