//! Geometry and metadata as bytes, and the constants of their format.

use std::ops::Range;

use sha2::{Digest, Sha256};

use super::name::NAME_SIZE;
use super::{Extent, Geometry, Metadata, Name};

pub const GEOMETRY_MAGIC: &[u8] = b"gDla";
pub const GEOMETRY_SIZE: usize = 52;
pub const GEOMETRY_CHECKSUM: Range<usize> = 8..40;

pub const HEADER_MAGIC: &[u8] = b"0PLA";
pub const HEADER_CHECKSUM: Range<usize> = 12..44;
pub const MAJOR_VERSION: u16 = 10;
/// By minor version.
pub const HEADER_SIZES: [usize; 3] = [128, 128, 256];

/// Partitions, extents, groups and devices, in the header's order.
pub const ENTRY_SIZES: [usize; 4] = [52, 24, 48, 64];

/// The partition attributes "updated" and "disabled", which need version 10.1.
pub const LATER_ATTRIBUTES: u32 = 4 | 8;

/// The SHA-256 of a structure whose own checksum is taken as zeros.
pub fn checksum(structure: &[u8], field: Range<usize>) -> [u8; 32] {
    let hash = Sha256::new_with_prefix(&structure[..field.start]).chain_update([0; 32]);
    hash.chain_update(&structure[field.end..]).finalize().into()
}

fn seal(structure: &mut [u8], field: Range<usize>) {
    let sum = checksum(structure, field.clone());
    structure[field].copy_from_slice(&sum);
}

#[derive(Default)]
struct Writer(Vec<u8>);

impl Writer {
    fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self
    }

    fn u32(&mut self, number: u32) -> &mut Self {
        self.bytes(&number.to_le_bytes())
    }

    fn u64(&mut self, number: u64) -> &mut Self {
        self.bytes(&number.to_le_bytes())
    }

    fn count(&mut self, count: usize) -> &mut Self {
        self.u32(count as u32)
    }

    fn name(&mut self, name: &Name) -> &mut Self {
        let end = self.0.len() + NAME_SIZE;
        self.bytes(&name.0).0.resize(end, 0);
        self
    }

    fn extent(&mut self, extent: &Extent) {
        self.u64(extent.sector_count());
        match extent.device {
            Some(device) => self.u32(0).u64(extent.sectors.start).count(device),
            None => self.u32(1).u64(0).u32(0),
        };
    }
}

impl Geometry {
    /// One copy, padded to its block.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Writer::default();
        out.bytes(GEOMETRY_MAGIC).count(GEOMETRY_SIZE);
        out.bytes(&[0; 32]);
        out.u32(self.copy_size).u32(self.slots).u32(self.block_size);
        seal(&mut out.0, GEOMETRY_CHECKSUM);
        out.0.resize(Self::ROOM, 0);
        out.0
    }
}

impl Metadata {
    /// One copy: the header and its tables.
    pub fn to_bytes(&self) -> Vec<u8> {
        let tables = self.tables();
        let (body, minor) = (tables.concat(), self.minor_version());
        let header_size = HEADER_SIZES[usize::from(minor)];
        let mut out = Writer::default();
        out.bytes(HEADER_MAGIC).bytes(&MAJOR_VERSION.to_le_bytes());
        out.bytes(&minor.to_le_bytes()).count(header_size);
        out.bytes(&[0; 32]);
        out.count(body.len()).bytes(&Sha256::digest(&body));
        let mut offset = 0;
        for (table, size) in tables.iter().zip(ENTRY_SIZES) {
            out.count(offset).count(table.len() / size).count(size);
            offset += table.len();
        }
        if let Some(flags) = self.header_flags {
            out.u32(flags);
        }
        out.0.resize(header_size, 0);
        seal(&mut out.0, HEADER_CHECKSUM);
        out.bytes(&body);
        out.0
    }

    /// The lowest that will do, since an older Android refuses a version that it does not know.
    fn minor_version(&self) -> u16 {
        let mut attributes = self.partitions.iter().map(|partition| partition.attributes);
        match self.header_flags {
            Some(_) => 2,
            None => attributes.any(|bits| bits & LATER_ATTRIBUTES != 0).into(),
        }
    }

    fn tables(&self) -> [Vec<u8>; 4] {
        let [mut partitions, mut extents, mut groups, mut devices]: [Writer; 4] =
            Default::default();
        let mut first_extent = 0;
        for partition in &self.partitions {
            let group = self
                .groups
                .iter()
                .take_while(|it| it.name != partition.group);
            partitions.name(&partition.name).u32(partition.attributes);
            partitions.count(first_extent);
            partitions
                .count(partition.extents.len())
                .count(group.count());
            partition.extents.iter().for_each(|it| extents.extent(it));
            first_extent += partition.extents.len();
        }
        // No flags: the only one asks for a slot suffix, and the names have theirs.
        for group in &self.groups {
            groups.name(&group.name).u32(0).u64(group.limit);
        }
        for device in &self.devices {
            devices.u64(device.first_sector);
            devices.u32(device.alignment).u32(device.alignment_offset);
            devices.u64(device.size).name(&device.name).u32(0);
        }
        [partitions.0, extents.0, groups.0, devices.0]
    }
}
