//! The size that an ext or f2fs filesystem states for itself.

use std::ops::Range;

use super::Filesystem;
use crate::android::fields::{le16, le32, le64};

pub const OFFSET: u64 = 1024;
pub const SIZE: u64 = 1024;
/// Those that a mount looks at. f2fs has a second in the next block.
pub const ALL_COPIES: Range<u64> = 0..8192;

const EXT_MAGIC: u16 = 0xef53;
const EXT_64_BIT: u32 = 0x80;
const F2FS_MAGIC: u32 = 0xf2f5_2010;

/// [`SIZE`] bytes from [`OFFSET`].
#[derive(PartialEq, Eq)]
pub struct Superblock(pub Vec<u8>);

impl Superblock {
    /// In bytes, if it is of this filesystem.
    pub fn size_as(&self, filesystem: Filesystem) -> Option<u64> {
        let bytes = &self.0;
        let (blocks, shift) = match filesystem {
            Filesystem::F2fs if le32(bytes, 0) == F2FS_MAGIC => (le64(bytes, 36), le32(bytes, 16)),
            Filesystem::Ext2 | Filesystem::Ext3 | Filesystem::Ext4
                if le16(bytes, 0x38) == EXT_MAGIC =>
            {
                let is_wide = le32(bytes, 0x60) & EXT_64_BIT != 0;
                let high = if is_wide { le32(bytes, 0x150) } else { 0 };
                let blocks = u64::from(high) << 32 | u64::from(le32(bytes, 4));
                (blocks, le32(bytes, 0x18).checked_add(10)?)
            }
            _ => return None,
        };
        blocks.checked_mul(1u64.checked_shl(shift)?)
    }
}
