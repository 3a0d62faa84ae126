//! The op list that takes a phone's logical partitions to their new sizes and groups.

use std::collections::BTreeMap;
use std::fmt::Display;

use anyhow::{Context, Result};

use super::layout::Layout;
use crate::android::dynamic::{DEFAULT_GROUP, Name, OpList, Placement};
use crate::host::terminal::remark;

/// A logical partition that the package writes. Sizes are in bytes.
#[derive(Clone, Copy)]
pub struct Change {
    /// None if it is written in full.
    pub from: Option<u64>,
    pub to: u64,
}

impl Change {
    /// Such a partition is patched before the op list runs, while its old blocks are still there.
    pub fn shrinks(self) -> bool {
        self.from.is_some_and(|from| from > self.to)
    }
}

pub type Changes = BTreeMap<Name, Change>;

#[derive(Default)]
struct Ops(String);

impl Ops {
    fn add(&mut self, op: impl Display) {
        self.0 += &format!("{op}\n");
    }
}

/// Fails unless the new sizes fit their groups and super.
pub fn check_room(layout: &Layout, changes: &Changes) -> Result<()> {
    let mut ops = Ops::default();
    for (name, change) in changes {
        ops.add(format_args!("resize {name} {}", change.to));
    }
    let ops = OpList::parse(ops.0.as_bytes())?.with_suffix(layout.suffix);
    let apply = || anyhow::Ok(layout.emptied().edited(&ops, Placement::Lowest)?.check()?);
    apply().with_context(|| format!("the images do not fit the layout of {}", layout.path()))
}

/// The partitions that have no image, and are not known to be empty.
fn untouched<'a>(layout: &'a Layout, changes: &Changes) -> Vec<&'a Name> {
    let names = layout.partitions.keys();
    Vec::from_iter(names.filter(|name| !changes.contains_key(name) && !layout.leaves_empty(name)))
}

pub fn name_the_untouched(layout: &Layout, changes: &Changes) {
    for name in untouched(layout, changes) {
        remark(format_args!(
            "note: {name} is in {} and has no image, so the phone keeps what it has there",
            layout.path()
        ));
    }
}

pub fn full(layout: &Layout, changes: &Changes) -> String {
    let mut ops = Ops::default();
    if untouched(layout, changes).is_empty() {
        ops.add("remove_all_groups");
        for (name, _) in layout
            .partitions
            .iter()
            .filter(|(_, group)| group.0 == DEFAULT_GROUP)
        {
            ops.add(format_args!("remove {name}"));
        }
        for (group, limit) in &layout.groups {
            ops.add(format_args!("add_group {group} {limit}"));
        }
        for (name, group) in &layout.partitions {
            ops.add(format_args!("add {name} {group}"));
        }
    } else {
        // Laying super out afresh would lose the others. These give up their room before any takes some.
        for name in changes.keys() {
            ops.add(format_args!("resize {name} 0"));
        }
    }
    for (name, change) in changes {
        ops.add(format_args!("resize {name} {}", change.to));
    }
    ops.0
}

/// Everything that frees room comes before anything that takes it.
///
/// Without `old`, the phone is taken to have the same groups as `new`, though maybe other limits.
pub fn incremental(old: Option<&Layout>, new: &Layout, changes: &Changes) -> String {
    let (before, mut ops) = (old.unwrap_or(new), Ops::default());
    let is_fresh = |name: &Name| match changes.get(name) {
        Some(change) => change.from.is_none(),
        None => new.leaves_empty(name) || !before.partitions.contains_key(name),
    };
    let stays = |name: &Name| new.partitions.contains_key(name) && !is_fresh(name);
    let moved = new.partitions.iter().filter(|&(name, group)| {
        stays(name)
            && before
                .partitions
                .get(name)
                .is_some_and(|former| former != group)
    });

    for name in before.partitions.keys().filter(|name| !stays(name)) {
        ops.add(format_args!("remove {name}"));
    }
    // The default group has no limit, so they wait there.
    for (name, _) in moved.clone() {
        ops.add(format_args!("move {name} default"));
    }
    for (name, change) in changes.iter().filter(|(_, change)| change.shrinks()) {
        ops.add(format_args!("resize {name} {}", change.to));
    }
    for group in before
        .groups
        .keys()
        .filter(|group| !new.groups.contains_key(group))
    {
        ops.add(format_args!("remove_group {group}"));
    }
    for (group, limit) in &new.groups {
        match before.groups.get(group) {
            None => ops.add(format_args!("add_group {group} {limit}")),
            Some(former) if former == limit && old.is_some() => {}
            Some(_) => ops.add(format_args!("resize_group {group} {limit}")),
        }
    }
    for (name, group) in new.partitions.iter().filter(|(name, _)| is_fresh(name)) {
        ops.add(format_args!("add {name} {group}"));
    }
    for (name, change) in changes
        .iter()
        .filter(|(_, change)| change.from < Some(change.to))
    {
        ops.add(format_args!("resize {name} {}", change.to));
    }
    for (name, group) in moved {
        ops.add(format_args!("move {name} {group}"));
    }
    ops.0
}
