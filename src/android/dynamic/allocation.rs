//! Where a partition's sectors go. The choices are liblp's, so either updater gives one layout.

use std::ops::Range;

use super::metadata::SECTOR;
use super::{Device, Extent, Metadata, OpProblem, Partition};

/// Which free space a growing partition takes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    Lowest,
    /// For two slots in one super: names that end in `_b` start from its middle.
    HalfPerSlot,
}

impl Device {
    fn align(&self, sector: u64) -> u64 {
        let alignment = u64::from(self.alignment).max(1);
        (sector * SECTOR)
            .next_multiple_of(alignment)
            .div_ceil(SECTOR)
    }
}

fn on(device: usize, sectors: Range<u64>) -> Extent {
    let device = Some(device);
    Extent { device, sectors }
}

/// Shortens extents to a total of `sectors`, dropping those that become empty.
pub(super) fn truncate(extents: &mut Vec<Extent>, mut sectors: u64) {
    extents.retain_mut(|extent| {
        let kept = extent.sector_count().min(sectors);
        extent.sectors.end = extent.sectors.start + kept;
        sectors -= kept;
        kept > 0
    });
}

impl Metadata {
    /// A size in bytes as the sectors of whole blocks.
    pub(super) fn sectors_for(&self, size: u64) -> u64 {
        size.div_ceil(self.geometry.block_size.into()) * self.sectors_per_block()
    }

    fn sectors_per_block(&self) -> u64 {
        u64::from(self.geometry.block_size) / SECTOR
    }

    /// Changes only the partition's tail, so its data never moves.
    pub(super) fn resize(
        &mut self,
        index: usize,
        size: u64,
        placement: Placement,
    ) -> Result<(), OpProblem> {
        let (old, new) = (
            self.partitions[index].size() / SECTOR,
            self.sectors_for(size),
        );
        if new <= old {
            truncate(&mut self.partitions[index].extents, new);
            return Ok(());
        }
        for extent in self.allocate(&self.partitions[index], new - old, placement)? {
            self.partitions[index].append(extent);
        }
        Ok(())
    }

    fn allocate(
        &self,
        partition: &Partition,
        sectors: u64,
        placement: Placement,
    ) -> Result<Vec<Extent>, OpProblem> {
        let (group, needed) = (partition.group.clone(), sectors.saturating_mul(SECTOR));
        let limit = self.group(&group).map_or(0, |group| group.limit);
        let total = self.used_by(&group).saturating_add(needed);
        if limit != 0 && total > limit {
            return Err(OpProblem::GroupFull {
                group,
                needed: total,
                limit,
            });
        }

        let mut extents: Vec<Extent> = self.slack_after(partition, sectors).into_iter().collect();
        let halved = placement == Placement::HalfPerSlot && self.devices[0].name.0 == b"super";
        if halved && partition.name.0.ends_with(b"_b") {
            extents.extend(self.upper_half_first(self.gaps()));
        } else {
            extents.extend(self.gaps());
        }
        for extent in &mut extents {
            extent.sectors.end -= extent.sector_count() % self.sectors_per_block();
        }
        truncate(&mut extents, sectors);
        let found: u64 = extents.iter().map(Extent::sector_count).sum();
        if found < sectors {
            let (name, free) = (partition.name.clone(), found * SECTOR);
            return Err(OpProblem::SuperFull {
                name,
                group,
                needed,
                free,
            });
        }
        Ok(extents)
    }

    /// The space up to the next alignment boundary, which no other partition could start in.
    fn slack_after(&self, partition: &Partition, wanted: u64) -> Option<Extent> {
        let last = partition.extents.last()?;
        let (index, start) = (last.device?, last.sectors.end);
        let device = &self.devices[index];
        let boundary = device.align(start).min(device.usable_sectors().end);
        let end = boundary.min(start + wanted);
        let mut taken = self.taken_on(index).into_iter();
        let is_taken = taken.any(|(other, _)| other.start < end && start < other.end);
        (start < end && !is_taken).then(|| on(index, start..end))
    }

    /// The free space by device and sector, each gap starting on an alignment boundary.
    fn gaps(&self) -> Vec<Extent> {
        let mut gaps = Vec::new();
        for (index, device) in self.devices.iter().enumerate() {
            let Range { mut start, end } = device.usable_sectors();
            let taken = self.taken_on(index).into_iter().map(|(it, _)| it.clone());
            for next in taken.chain(std::iter::once(end..end)) {
                let gap = device.align(start)..next.start.min(end);
                if !gap.is_empty() {
                    gaps.push(on(index, gap));
                }
                start = start.max(next.end);
            }
        }
        gaps
    }

    fn upper_half_first(&self, gaps: Vec<Extent>) -> Vec<Extent> {
        let usable = self.devices[0].usable_sectors();
        let middle = self.devices[0].align(usable.start.midpoint(usable.end));
        let (mut upper, mut rest) = (Vec::new(), Vec::new());
        for mut gap in gaps {
            if gap.device == Some(0) && gap.sectors.end > middle {
                let split = gap.sectors.start.max(middle);
                upper.push(on(0, split..gap.sectors.end));
                gap.sectors.end = split;
            }
            rest.push(gap);
        }
        upper.extend(rest);
        upper
    }
}
