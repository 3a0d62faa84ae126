//! What a filesystem itself records of having been written to.

use super::fields::{le16, le32, le64};
use crate::device::{File, Result};

const BLOCK: usize = 4096;
const SUPERBLOCK: usize = 1024;
const F2FS_MAGIC: u32 = 0xf2f5_2010;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct MountRecord {
    /// A checksum of what only making a filesystem sets.
    pub identity: u32,
    /// Counts and times that a writable mount or a filesystem tool raises.
    pub marks: [u64; 4],
}

impl MountRecord {
    /// None unless the partition holds ext2 to ext4, f2fs, EROFS or SquashFS.
    pub fn read(partition: &File) -> Result<Option<Self>> {
        let mut block = [0; BLOCK];
        partition.read_up_to(&mut block, 0)?;
        let superblock = &block[SUPERBLOCK..];
        if le32(superblock, 0) != F2FS_MAGIC {
            return Ok(Self::of_first_block(&block));
        }
        let first = u64::from(le32(superblock, 76));
        let segment = 1 << le32(superblock, 20).min(31);
        let mut newest = 0;
        for start in [first, first + segment] {
            newest = checkpoint_version(partition, start)?.max(newest);
        }
        Ok(Some(Self {
            identity: crc32fast::hash(&superblock[108..124]),
            marks: [newest, 0, 0, 0],
        }))
    }

    /// For the filesystems whose first block says it all, which f2fs's does not.
    pub fn of_first_block(block: &[u8; BLOCK]) -> Option<Self> {
        let superblock = &block[SUPERBLOCK..];
        if le16(superblock, 0x38) == 0xef53 {
            // The UUID, the seed of directory hashes, and the time of making.
            let fixed = [0x68..0x78, 0xec..0xfc, 0x108..0x10c].map(|field| &superblock[field]);
            let [mounted, written, checked] = [0x2c, 0x30, 0x40].map(|at| le32(superblock, at));
            let mounts = le16(superblock, 0x34).into();
            return Some(Self {
                identity: crc32fast::hash(&fixed.concat()),
                marks: [mounts, mounted, written, checked].map(u64::from),
            });
        }
        // These two are never written to.
        (le32(superblock, 0) == 0xe0f5_e1e2 || block.starts_with(b"hsqs")).then(|| Self {
            identity: crc32fast::hash(block),
            marks: [0; 4],
        })
    }

    /// Whether this is the same filesystem as `earlier`, and has been written to since.
    pub fn follows(&self, earlier: &Self) -> bool {
        let mut marks = self.marks.iter().zip(&earlier.marks);
        self.identity == earlier.identity && marks.any(|(now, then)| now > then)
    }

    /// The same filesystem as an image that no device has mounted.
    pub fn unmounted(mut self) -> Self {
        self.marks[..2].fill(0);
        self
    }
}

/// The number of an f2fs checkpoint, or 0 if it fails its checksum.
fn checkpoint_version(partition: &File, start: u64) -> Result<u64> {
    let mut block = [0; BLOCK];
    partition.read_up_to(&mut block, start * BLOCK as u64)?;
    let at = (le32(&block, 164) as usize).min(BLOCK - 4);
    let mut checksum = crc32fast::Hasher::new_with_initial(!F2FS_MAGIC);
    checksum.update(&block[..at]);
    checksum.update(&block[at + 4..]);
    let is_sound = !checksum.finalize() == le32(&block, at);
    Ok(if is_sound { le64(&block, 0) } else { 0 })
}
