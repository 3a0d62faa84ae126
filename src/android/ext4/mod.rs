//! An empty ext4, for recoveries that have no `mke2fs`.

mod inodes;
mod layout;
mod tables;

use std::os::unix::ffi::OsStrExt;
use std::time::SystemTime;

use sha2::{Digest, Sha256};

use crate::device::{self, File};
use crate::support::text::shown_path;
use layout::{BLOCK, Layout};

/// The kernel's smallest journal takes half of this.
pub(crate) const SMALLEST: u64 = 8 << 20;
/// Block numbers have 32 bits.
const LARGEST: u64 = u32::MAX as u64 * BLOCK as u64;
/// Real labels are under 100 bytes.
const LABEL_LIMIT: usize = 1024;

/// Blocks 0 and 1 hold the superblocks of whichever filesystem was there before.
const OLD_SIGNATURES: usize = 2 * BLOCK as usize;
const PRIMARY_SUPERBLOCK: u64 = 1024;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot make an ext4 of {size} bytes on {path}: the least is {SMALLEST}")]
    TooSmall { path: String, size: u64 },
    #[error("cannot make an ext4 of {size} bytes on {path}: the most is {LARGEST}")]
    TooLarge { path: String, size: u64 },
    #[error("cannot make an ext4 of {size} bytes on {path}: it holds only {room}")]
    NoRoom { path: String, size: u64, room: u64 },
    #[error(
        "cannot make an ext4 on {path}: its label has {length} bytes, and the most is {LABEL_LIMIT}"
    )]
    LongLabel { path: String, length: usize },
    #[error(transparent)]
    Device(#[from] device::Error),
}

/// Makes a journalled ext4 in the first `size` bytes of `device`, and syncs it.
///
/// Nothing is written unless the request is valid. The superblock goes first and comes back last,
/// so a power cut cannot leave something that mounts half made. Nothing is discarded: erase
/// commands destroy some eMMC chips in the phones whose recoveries need this function.
pub fn format(device: &File, size: u64, root_label: Option<&[u8]>) -> Result<(), Error> {
    check(device, size, root_label)?;
    let layout = Layout::new((size / u64::from(BLOCK)) as u32, root_label.is_some());
    let identity = Identity::new(device);
    device.zero(0..OLD_SIGNATURES as u64)?;
    device.sync()?;
    write_contents(device, &layout, &identity, root_label)?;
    write_groups(device, &layout, &identity)?;
    device.sync()?;
    let superblock = tables::superblock(&layout, &identity, 0);
    device.write_at(&superblock, PRIMARY_SUPERBLOCK)?;
    Ok(device.sync()?)
}

fn check(device: &File, size: u64, root_label: Option<&[u8]>) -> Result<(), Error> {
    let (path, room) = (shown_path(device.path()), device.size()?);
    let length = root_label.map_or(0, <[u8]>::len);
    match size {
        ..SMALLEST => Err(Error::TooSmall { path, size }),
        _ if size > LARGEST => Err(Error::TooLarge { path, size }),
        _ if size > room => Err(Error::NoRoom { path, size, room }),
        _ if length > LABEL_LIMIT => Err(Error::LongLabel { path, length }),
        _ => Ok(()),
    }
}

fn offset(block: u32) -> u64 {
    u64::from(block) * u64::from(BLOCK)
}

fn write_contents(
    device: &File,
    layout: &Layout,
    identity: &Identity,
    label: Option<&[u8]>,
) -> device::Result<()> {
    let write = |block, data: Vec<u8>| device.write_at(&data, offset(block));
    write(
        layout.group(0).inode_table(),
        inodes::table(layout, identity),
    )?;
    write(layout.root(), inodes::root_directory())?;
    write(layout.lost_and_found(), inodes::lost_and_found())?;
    if let Some((block, label)) = layout.label().zip(label) {
        write(block, inodes::label_block(label))?;
    }
    let journal = layout.journal();
    // After a crash, an old filesystem's transactions could be replayed as this one's.
    device.zero(offset(journal.start + 1)..offset(journal.end))?;
    write(journal.start, inodes::journal_header(layout, identity))
}

/// Most groups are marked uninitialised, which leaves their bitmaps and inode tables to the kernel.
fn write_groups(device: &File, layout: &Layout, identity: &Identity) -> device::Result<()> {
    let descriptors = tables::descriptors(layout, identity);
    for group in layout.groups() {
        let write = |block, data: &[u8]| device.write_at(data, offset(block));
        if group.has_superblock() {
            write(group.start + 1, &descriptors)?;
        }
        if group.has_superblock() && group.number > 0 {
            let mut copy = tables::superblock(layout, identity, group.number);
            copy.resize(BLOCK as usize, 0);
            write(group.start, &copy)?;
        }
        if group.has_bitmaps {
            let blocks = tables::bitmap(group.used_blocks..group.blocks);
            write(group.block_bitmap, &blocks)?;
            let inodes = tables::bitmap(group.used_inodes..layout.inodes_per_group);
            write(group.inode_bitmap(), &inodes)?;
        }
    }
    Ok(())
}

/// What tells this filesystem from others of its size.
struct Identity {
    uuid: [u8; 16],
    hash_seed: [u8; 16],
    /// Seconds since 1970.
    created: u32,
}

impl Identity {
    /// Recovery may have no source of randomness and no real clock, so the old UUID is mixed in.
    fn new(device: &File) -> Self {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let mut old = vec![0; OLD_SIGNATURES];
        // Unreadable blocks are one reason to format, and writing often heals them.
        let _ = device.read_up_to(&mut old, 0);
        let digest = Sha256::new()
            .chain_update(old)
            .chain_update(now.as_nanos().to_le_bytes())
            .chain_update(device.path().as_os_str().as_bytes())
            .finalize();
        let mut uuid: [u8; 16] = std::array::from_fn(|index| digest[index]);
        // The version and variant of a random UUID.
        (uuid[6], uuid[8]) = (uuid[6] & 0x0f | 0x40, uuid[8] & 0x3f | 0x80);
        Self {
            uuid,
            hash_seed: std::array::from_fn(|index| digest[16 + index]),
            created: now.as_secs().min(i32::MAX as u64) as u32,
        }
    }
}

/// A zeroed on-disk structure, whose fields are set by offset.
struct Record(Vec<u8>);

impl Record {
    fn new(size: u32) -> Self {
        Self(vec![0; size as usize])
    }

    fn bytes(mut self, offset: usize, bytes: &[u8]) -> Self {
        self.0[offset..][..bytes.len()].copy_from_slice(bytes);
        self
    }

    /// Stores the low half of `value`.
    fn le16(self, offset: usize, value: u32) -> Self {
        self.bytes(offset, &value.to_le_bytes()[..2])
    }

    fn le32(self, offset: usize, value: u32) -> Self {
        self.bytes(offset, &value.to_le_bytes())
    }

    fn be32(self, offset: usize, value: u32) -> Self {
        self.bytes(offset, &value.to_be_bytes())
    }
}
