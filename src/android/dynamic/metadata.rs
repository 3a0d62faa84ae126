//! The table of partitions and groups, in memory.

use std::ops::Range;

use super::{Name, Unfit};
use crate::support::sorting;

/// Extents count in these, whatever the device's own sector size.
pub(super) const SECTOR: u64 = 512;

/// The sizes that are fixed when super is formatted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// The room for one copy of the metadata.
    pub copy_size: u32,
    pub slots: u32,
    /// Partition sizes are multiples of this.
    pub block_size: u32,
}

impl Geometry {
    /// The room for one copy of the geometry.
    pub(super) const ROOM: usize = 4096;
    /// The primary and the backup. The first block is left alone for a boot record.
    pub(super) const OFFSETS: [u64; 2] = [4096, 8192];
    pub(super) const END: u64 = 12288;

    /// Where a slot's primary and backup metadata start.
    pub(super) fn offsets(&self, slot: u32) -> [u64; 2] {
        [slot, self.slots + slot].map(|copy| self.offset_of(copy))
    }

    /// Where the last backup ends.
    pub(super) fn metadata_end(&self) -> u64 {
        self.offset_of(2 * self.slots)
    }

    fn offset_of(&self, copy: u32) -> u64 {
        Self::END + u64::from(copy) * u64::from(self.copy_size)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Metadata {
    pub geometry: Geometry,
    /// Only version 10.2 has these.
    pub header_flags: Option<u32>,
    pub partitions: Vec<Partition>,
    pub groups: Vec<Group>,
    /// The first holds the metadata. A retrofit super has more.
    pub devices: Vec<Device>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Partition {
    pub name: Name,
    pub group: Name,
    pub attributes: u32,
    pub extents: Vec<Extent>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extent {
    /// An index into [`Metadata::devices`], or none for a stretch of zeros.
    pub device: Option<usize>,
    pub sectors: Range<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    pub name: Name,
    /// In bytes; 0 is no limit.
    pub limit: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device {
    pub name: Name,
    pub size: u64,
    pub first_sector: u64,
    pub alignment: u32,
    /// Kept, but unused since Android 11.
    pub alignment_offset: u32,
}

impl Extent {
    pub fn sector_count(&self) -> u64 {
        self.sectors.end - self.sectors.start
    }
}

fn bytes_in<'a>(extents: impl Iterator<Item = &'a Extent>) -> u64 {
    let sizes = extents.map(|extent| extent.sector_count().saturating_mul(SECTOR));
    sizes.fold(0, u64::saturating_add)
}

impl Partition {
    pub const READ_ONLY: u32 = 1;

    /// An empty partition, as the op `add` makes it.
    pub fn new(name: Name, group: Name) -> Self {
        Self {
            name,
            group,
            attributes: Self::READ_ONLY,
            extents: Vec::new(),
        }
    }

    pub fn size(&self) -> u64 {
        bytes_in(self.extents.iter())
    }

    /// Appends an extent, or lengthens the last one where the two touch.
    pub(super) fn append(&mut self, extent: Extent) {
        match self.extents.last_mut() {
            Some(last)
                if last.device.is_some()
                    && last.device == extent.device
                    && last.sectors.end == extent.sectors.start =>
            {
                last.sectors.end = extent.sectors.end;
            }
            _ => self.extents.push(extent),
        }
    }
}

impl Device {
    pub(super) fn usable_sectors(&self) -> Range<u64> {
        self.first_sector..self.size / SECTOR
    }
}

impl Metadata {
    pub fn partition(&self, name: &Name) -> Option<&Partition> {
        self.partitions.iter().find(|found| found.name == *name)
    }

    pub fn group(&self, name: &Name) -> Option<&Group> {
        self.groups.iter().find(|found| found.name == *name)
    }

    pub(super) fn members<'a>(&'a self, group: &'a Name) -> impl Iterator<Item = &'a Partition> {
        self.partitions.iter().filter(move |it| it.group == *group)
    }

    /// The bytes that count against a group's limit.
    pub(super) fn used_by(&self, group: &Name) -> u64 {
        let extents = self.members(group).flat_map(|member| &member.extents);
        bytes_in(extents.filter(|extent| extent.device.is_some()))
    }

    /// The taken sectors of a device in ascending order, with their owners.
    pub(super) fn taken_on(&self, device: usize) -> Vec<(&Range<u64>, &Name)> {
        let mut taken = Vec::new();
        for Partition { name, extents, .. } in &self.partitions {
            let here = extents.iter().filter(|it| it.device == Some(device));
            taken.extend(here.map(|extent| (&extent.sectors, name)));
        }
        sorting::sort_by_key(&mut taken, |(sectors, _)| (sectors.start, sectors.end));
        taken
    }

    /// Checks everything that checksums cannot: limits, bounds and overlaps.
    pub fn check(&self) -> Result<(), Unfit> {
        for Group { name, limit } in self.groups.iter().filter(|group| group.limit != 0) {
            let (group, used, limit) = (name.clone(), self.used_by(name), *limit);
            if used > limit {
                return Err(Unfit::Group { group, used, limit });
            }
        }
        let (size, room) = (self.to_bytes().len(), self.geometry.copy_size);
        if size > room as usize {
            return Err(Unfit::Size { size, room });
        }
        self.check_extents(|_| true)
    }

    /// Checks that a write to a chosen partition can harm no other, nor the metadata.
    pub(super) fn check_extents(&self, chosen: impl Fn(&Name) -> bool) -> Result<(), Unfit> {
        for (index, device) in self.devices.iter().enumerate() {
            let usable = device.usable_sectors();
            let mut furthest: Option<(u64, &Name)> = None;
            for (sectors, owner) in self.taken_on(index) {
                if chosen(owner) && (sectors.start < usable.start || sectors.end > usable.end) {
                    let (partition, device) = (owner.clone(), device.name.clone());
                    return Err(Unfit::Outside { partition, device });
                }
                if let Some((end, other)) = furthest
                    && sectors.start < end
                    && (chosen(owner) || chosen(other))
                {
                    return Err(Unfit::Overlap(other.clone(), owner.clone()));
                }
                furthest = furthest.max(Some((sectors.end, owner)));
            }
        }
        Ok(())
    }
}
