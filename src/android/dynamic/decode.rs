//! Bytes as geometry and metadata.

use std::collections::BTreeSet;

use sha2::{Digest, Sha256};

use super::encode::{
    ENTRY_SIZES, GEOMETRY_CHECKSUM, GEOMETRY_MAGIC, GEOMETRY_SIZE, HEADER_CHECKSUM, HEADER_MAGIC,
    HEADER_SIZES, LATER_ATTRIBUTES, MAJOR_VERSION, checksum,
};
use super::metadata::SECTOR;
use super::name::NAME_SIZE;
use super::{Damage, Device, Extent, Geometry, Group, Metadata, Name, Partition};
use crate::android::fields::{le16, le32, le64, part, until_nul};

/// Android's build gives each copy 64 KiB, and makes two or three slots.
const COPY_LIMIT: u32 = 4 << 20;
const SLOT_LIMIT: u32 = 64;
const BLOCK_LIMIT: u32 = 1 << 30;

/// Keeps every byte offset, and sums of a few, within 64 bits.
const SECTOR_LIMIT: u64 = 1 << 52;

/// The attribute of a partition whose name is stored without its slot suffix.
const SUFFIXED: u32 = 2;

type Result<T> = std::result::Result<T, Damage>;

/// Passes on a field's value if it is acceptable.
fn field<T: Copy + Into<u64>>(name: &'static str, value: T, ok: impl Fn(T) -> bool) -> Result<T> {
    if !ok(value) {
        return Err(Damage::Field(name, value.into()));
    }
    Ok(value)
}

fn structure<'a>(
    bytes: &'a [u8],
    name: &'static str,
    magic: &[u8],
    size: usize,
) -> Result<&'a [u8]> {
    if !bytes.starts_with(magic) {
        return Err(Damage::Missing(name));
    }
    bytes.get(..size).ok_or(Damage::Truncated(name))
}

impl Geometry {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let bytes = structure(bytes, "geometry", GEOMETRY_MAGIC, GEOMETRY_SIZE)?;
        if bytes[GEOMETRY_CHECKSUM] != checksum(bytes, GEOMETRY_CHECKSUM) {
            return Err(Damage::Checksum("geometry"));
        }
        field("geometry's size", le32(bytes, 4), |n| {
            n as usize == GEOMETRY_SIZE
        })?;
        let sectors_up_to = |limit| move |n: u32| (1..=limit).contains(&n) && n.is_multiple_of(512);
        Ok(Self {
            copy_size: field(
                "metadata's room",
                le32(bytes, 40),
                sectors_up_to(COPY_LIMIT),
            )?,
            slots: field("slot count", le32(bytes, 44), |n| {
                (1..=SLOT_LIMIT).contains(&n)
            })?,
            block_size: field("block size", le32(bytes, 48), sectors_up_to(BLOCK_LIMIT))?,
        })
    }

    pub(super) fn require_slot(&self, slot: u32) -> Result<()> {
        let count = self.slots;
        if slot >= count {
            return Err(Damage::Slot { slot, count });
        }
        Ok(())
    }
}

impl Metadata {
    /// Parses one copy. Names that are stored without their suffix get that of `slot`.
    pub fn parse(bytes: &[u8], geometry: Geometry, slot: u32) -> Result<Self> {
        geometry.require_slot(slot)?;
        let tables = Tables::parse(bytes, if slot == 0 { b"_a" } else { b"_b" })?;
        let (groups, devices) = (tables.groups(), tables.devices()?);
        let partitions = tables.partitions(&groups, devices.len())?;
        distinct(groups.iter().map(|group| &group.name))?;
        distinct(devices.iter().map(|device| &device.name))?;
        distinct(partitions.iter().map(|partition| &partition.name))?;
        let first = devices.first().ok_or(Damage::Missing("device table"))?;
        let clear_of_metadata = |sector| sector * SECTOR >= geometry.metadata_end();
        field("first usable sector", first.first_sector, clear_of_metadata)?;
        Ok(Self {
            geometry,
            header_flags: (tables.minor >= 2).then(|| le32(bytes, 128)),
            partitions,
            groups,
            devices,
        })
    }

    /// Parses `super_empty.img`: a block of geometry, then one copy of the metadata.
    pub fn parse_empty_image(image: &[u8], slot: u32) -> Result<Self> {
        let geometry = Geometry::parse(image)?;
        let rest = image.get(Geometry::ROOM..).unwrap_or_default();
        Self::parse(rest, geometry, slot)
    }
}

fn distinct<'a>(mut names: impl Iterator<Item = &'a Name>) -> Result<()> {
    let mut seen = BTreeSet::new();
    match names.find(|&name| !name.can_be_stored() || !seen.insert(name)) {
        Some(name) => Err(Damage::Name(name.clone())),
        None => Ok(()),
    }
}

/// The entries of a copy whose checksums hold.
struct Tables<'a> {
    minor: u16,
    suffix: &'a [u8],
    partitions: Vec<&'a [u8]>,
    extents: Vec<&'a [u8]>,
    groups: Vec<&'a [u8]>,
    devices: Vec<&'a [u8]>,
}

impl<'a> Tables<'a> {
    fn parse(bytes: &'a [u8], suffix: &'a [u8]) -> Result<Self> {
        let header = |size| structure(bytes, "header", HEADER_MAGIC, size);
        let start = header(HEADER_SIZES[0])?;
        let (major, minor) = (le16(start, 4), le16(start, 6));
        let (MAJOR_VERSION, Some(&size)) = (major, HEADER_SIZES.get(usize::from(minor))) else {
            return Err(Damage::Version(major, minor));
        };
        let header = header(size)?;
        if header[HEADER_CHECKSUM] != checksum(header, HEADER_CHECKSUM) {
            return Err(Damage::Checksum("header"));
        }
        field("header's size", le32(header, 8), |n| n as usize == size)?;
        let body_size = field("table's size", le32(header, 44), |n| n <= COPY_LIMIT)?;
        let body = part(bytes, size as u64, body_size.into()).ok_or(Damage::Truncated("table"))?;
        if header[48..80] != Sha256::digest(body)[..] {
            return Err(Damage::Checksum("table"));
        }
        let entries = |index: usize| {
            let [offset, count, size] = [80, 84, 88].map(|at| le32(header, at + 12 * index));
            field("entry size", size, |n| n as usize == ENTRY_SIZES[index])?;
            let table = part(body, offset.into(), u64::from(count) * u64::from(size));
            let table = table.ok_or(Damage::Truncated("table"))?;
            Ok(table.chunks(size as usize).collect())
        };
        Ok(Self {
            minor,
            suffix,
            partitions: entries(0)?,
            extents: entries(1)?,
            groups: entries(2)?,
            devices: entries(3)?,
        })
    }

    fn name(&self, field: &[u8], suffixed: bool) -> Name {
        let suffix = if suffixed { self.suffix } else { b"" };
        Name::from(until_nul(&field[..NAME_SIZE])).with_suffix(suffix)
    }

    fn groups(&self) -> Vec<Group> {
        let group = |entry: &&[u8]| Group {
            name: self.name(entry, le32(entry, 36) & 1 != 0),
            limit: le64(entry, 40),
        };
        self.groups.iter().map(group).collect()
    }

    fn devices(&self) -> Result<Vec<Device>> {
        let device = |entry: &&[u8]| {
            let size = field("device size", le64(entry, 16), |n| {
                n / SECTOR < SECTOR_LIMIT
            })?;
            Ok(Device {
                name: self.name(&entry[24..], le32(entry, 60) & 1 != 0),
                size,
                first_sector: field("first usable sector", le64(entry, 0), |n| n < size / SECTOR)?,
                alignment: le32(entry, 8),
                alignment_offset: le32(entry, 12),
            })
        };
        self.devices.iter().map(device).collect()
    }

    fn partitions(&self, groups: &[Group], devices: usize) -> Result<Vec<Partition>> {
        let later = if self.minor > 0 { LATER_ATTRIBUTES } else { 0 };
        let known = Partition::READ_ONLY | SUFFIXED | later;
        // Partitions do not share extents, so a small table cannot unfold into a huge one.
        let mut unclaimed = self.extents.len();
        let partition = |entry: &&[u8]| {
            let attributes = field("partition attributes", le32(entry, 36), |n| n & !known == 0)?;
            let count = field("extent count", le32(entry, 44), |n| n as usize <= unclaimed)?;
            let last_start = self.extents.len() - count as usize;
            let first = field("first extent", le32(entry, 40), |n| {
                n as usize <= last_start
            })?;
            let group = field("group index", le32(entry, 48), |n| {
                (n as usize) < groups.len()
            })?;
            unclaimed -= count as usize;
            let mut partition = Partition {
                name: self.name(entry, attributes & SUFFIXED != 0),
                group: groups[group as usize].name.clone(),
                attributes: attributes & !SUFFIXED,
                extents: Vec::new(),
            };
            for entry in &self.extents[first as usize..][..count as usize] {
                partition.append(extent(entry, devices)?);
            }
            field("partition size", partition.size(), |n| {
                n / SECTOR < SECTOR_LIMIT
            })?;
            Ok(partition)
        };
        self.partitions.iter().map(partition).collect()
    }
}

fn extent(entry: &[u8], devices: usize) -> Result<Extent> {
    let length = field("extent length", le64(entry, 0), |n| n < SECTOR_LIMIT)?;
    if field("extent type", le32(entry, 8), |n| n <= 1)? == 1 {
        return Ok(Extent {
            device: None,
            sectors: 0..length,
        });
    }
    let start = field("extent start", le64(entry, 12), |n| n < SECTOR_LIMIT)?;
    let device = field("device index", le32(entry, 20), |n| (n as usize) < devices)?;
    Ok(Extent {
        device: Some(device as usize),
        sectors: start..start + length,
    })
}
