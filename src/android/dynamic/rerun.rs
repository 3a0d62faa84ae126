//! Telling from the metadata alone whether an op list has already run.
//!
//! Running a list twice can fail, or move a partition away from the data written in between. A
//! marker file could be missing, stale or written too late; the metadata changes in one step.
//!
//! Every op sets a size, a group, a limit or an existence outright. So a list has nothing left to
//! do when all that it sets is already so, and leaving the sectors where they are is then right
//! whoever put them there: what an op allocates has no defined contents.

use std::collections::BTreeSet;

use super::allocation::truncate;
use super::metadata::SECTOR;
use super::{DEFAULT_GROUP, Extent, Group, Metadata, Name, Op, OpList, Partition, Placement};
use crate::support::sorting;

/// Whether `ops` must be skipped because `current` is what they lead to.
pub fn is_done(ops: &OpList, current: &Metadata) -> bool {
    let mut replay = Replay {
        current,
        state: current.clone(),
        partitions_seen: BTreeSet::new(),
        groups_seen: BTreeSet::new(),
        placed: BTreeSet::new(),
    };
    !rebuilds_everything(ops)
        && ops.lines.iter().all(|line| replay.step(&line.op))
        && outline(&replay.state) == outline(current)
}

/// Whether `ops` must be skipped because `current` is what they and some of the `later` lists lead to.
///
/// Lists that take no sector from any partition run again, since the script may need what they add.
pub fn is_superseded(
    ops: &OpList,
    later: &[OpList],
    current: &Metadata,
    placement: Placement,
) -> bool {
    // After a fresh layout the later lists repeat themselves exactly, but the default group outlives it.
    let lines = later.iter().flat_map(|list| &list.lines);
    let mut named = lines.filter_map(|line| current.partition(line.op.partition()?));
    if rebuilds_everything(ops) && !named.any(|it| it.group.is_default_group()) {
        return false;
    }
    let harmless = |state: &Metadata, list| {
        let edited = state.edited(list, placement).ok();
        edited.filter(|edited| keeps_sectors(edited, current))
    };
    let (mut joined, mut replayed) = (ops.clone(), harmless(current, ops));
    later.iter().any(|list| {
        joined.lines.extend_from_slice(&list.lines);
        replayed = replayed.take().and_then(|state| harmless(&state, list));
        replayed.is_none() && is_done(&joined, current)
    })
}

/// Whether every partition of `earlier` still starts with the sectors that it had.
fn keeps_sectors(metadata: &Metadata, earlier: &Metadata) -> bool {
    earlier.partitions.iter().all(|old| {
        let extents = metadata
            .partition(&old.name)
            .map_or(&[][..], |it| &it.extents);
        let mut kept = extents.to_vec();
        truncate(&mut kept, old.size() / SECTOR);
        kept == old.extents
    })
}

/// A full package's list lays super out from nothing. It always runs, and gives the same result.
fn rebuilds_everything(ops: &OpList) -> bool {
    let mut ops = ops.lines.iter().map(|line| &line.op);
    let mut added = BTreeSet::new();
    ops.next() == Some(&Op::RemoveAllGroups)
        && ops.all(|op| match op {
            Op::AddGroup { .. } => true,
            Op::Add { name, group } => !group.is_default_group() && added.insert(name),
            Op::Resize { name, .. } => added.contains(name),
            _ => false,
        })
}

/// Everything that ops set, which is all but the order of entries and the places of extents.
fn outline(metadata: &Metadata) -> impl Eq {
    let (groups, partitions) = (metadata.groups.iter(), metadata.partitions.iter());
    let groups = groups.map(|it| (&it.name, it.limit));
    let partitions = partitions.map(|it| (&it.name, &it.group, it.size(), it.attributes));
    (sorting::set_of(groups), sorting::set_of(partitions))
}

/// Runs ops over what may be their own result.
///
/// The state before the list is unknown, so each name is first made to suit the op that first
/// mentions it. After that an op can fail as usual, for a list that contradicts itself.
struct Replay<'a> {
    current: &'a Metadata,
    state: Metadata,
    partitions_seen: BTreeSet<&'a Name>,
    groups_seen: BTreeSet<&'a Name>,
    /// The partitions whose group an op has set.
    placed: BTreeSet<&'a Name>,
}

impl<'a> Replay<'a> {
    fn step(&mut self, op: &'a Op) -> bool {
        match op {
            Op::Add { name, group } | Op::Move { name, group } => {
                self.assume_partition(name, matches!(op, Op::Move { .. }));
                self.assume_group(group, true);
                self.placed.insert(name);
            }
            Op::Remove { name } => self.assume_partition(name, false),
            Op::Resize { name, size } => {
                self.assume_partition(name, true);
                return self.resize(name, *size);
            }
            Op::AddGroup { group, .. } => self.assume_group(group, group.is_default_group()),
            Op::ResizeGroup { group, .. } => self.assume_group(group, true),
            Op::RemoveGroup { group } => {
                self.groups_seen.insert(group);
                self.evict_unplaced(group);
            }
            Op::RemoveAllGroups => self.spare_unplaced(),
        }
        self.state.apply(op, Placement::Lowest).is_ok()
    }

    /// What is made up here is not in the result, so it matches only if a later op removes it.
    fn assume_partition(&mut self, name: &'a Name, exists: bool) {
        if !self.partitions_seen.insert(name) {
            return;
        }
        if !exists {
            self.state.partitions.retain(|kept| kept.name != *name);
        } else if self.state.partition(name).is_none() {
            let made_up = Partition::new(name.clone(), Name::default());
            self.state.partitions.push(made_up);
        }
    }

    fn assume_group(&mut self, group: &'a Name, exists: bool) {
        if !self.groups_seen.insert(group) {
            return;
        }
        if !exists {
            self.evict_unplaced(group);
            self.state.groups.retain(|kept| kept.name != *group);
        } else if self.current.group(group).is_none() {
            let name = group.clone();
            self.state.groups.push(Group { name, limit: 0 });
        }
    }

    /// Empties a group of the partitions that only later ops can have put there.
    fn evict_unplaced(&mut self, group: &Name) {
        for partition in &mut self.state.partitions {
            if partition.group == *group && !self.placed.contains(&partition.name) {
                partition.group = Name::default();
            }
        }
    }

    /// Those that are still there may have outlived `remove_all_groups` in the default group.
    fn spare_unplaced(&mut self) {
        for partition in &mut self.state.partitions {
            if !self.placed.contains(&partition.name) {
                self.partitions_seen.remove(&partition.name);
                partition.group = match self.current.partition(&partition.name) {
                    Some(_) => DEFAULT_GROUP.into(),
                    None => Name::default(),
                };
            }
        }
    }

    /// Takes no space, since the room that the first run had may be in use by now.
    fn resize(&mut self, name: &Name, size: u64) -> bool {
        let Ok(index) = self.state.partition_index(name) else {
            return false;
        };
        let (device, sectors) = (None, 0..self.state.sectors_for(size));
        self.state.partitions[index].extents = vec![Extent { device, sectors }];
        true
    }
}
