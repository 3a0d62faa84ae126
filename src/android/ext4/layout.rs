//! Where everything goes.
//!
//! A group starts with its copy of the superblock and descriptors, if it has one, then its two
//! bitmaps and its inode table. Group 0 goes on with the two directories, their label and the journal.

use std::ops::Range;

pub const BLOCK: u32 = 4096;
pub const BLOCKS_PER_GROUP: u32 = 8 * BLOCK;
pub const INODE_SIZE: u32 = 256;
pub const DESCRIPTOR_SIZE: u32 = 32;

pub const ROOT_INODE: u32 = 2;
pub const JOURNAL_INODE: u32 = 8;
/// The first that is not reserved, and the last in use.
pub const LOST_AND_FOUND_INODE: u32 = 11;

const BLOCKS_PER_INODE: u32 = 4;
const INODES_PER_BLOCK: u32 = BLOCK / INODE_SIZE;
/// A last group with fewer data blocks than this is left out.
const LEAST_DATA_BLOCKS: u32 = 50;

pub struct Layout {
    pub blocks: u32,
    pub inodes_per_group: u32,
    labelled: bool,
}

pub struct Group {
    pub number: u32,
    pub start: u32,
    pub blocks: u32,
    pub block_bitmap: u32,
    /// Those in use all lie at the group's start.
    pub used_blocks: u32,
    pub used_inodes: u32,
    pub has_bitmaps: bool,
}

impl Layout {
    pub fn new(blocks: u32, labelled: bool) -> Self {
        let groups = blocks.div_ceil(BLOCKS_PER_GROUP);
        let inodes = (blocks / BLOCKS_PER_INODE).div_ceil(groups);
        let layout = Self {
            blocks,
            inodes_per_group: inodes.next_multiple_of(INODES_PER_BLOCK),
            labelled,
        };
        let last = layout.group(groups - 1);
        if last.number > 0 && last.blocks < last.used_blocks + LEAST_DATA_BLOCKS {
            return Self::new(last.start, labelled);
        }
        layout
    }

    pub fn group_count(&self) -> u32 {
        self.blocks.div_ceil(BLOCKS_PER_GROUP)
    }

    pub fn groups(&self) -> impl Iterator<Item = Group> {
        (0..self.group_count()).map(|number| self.group(number))
    }

    pub fn group(&self, number: u32) -> Group {
        let start = number * BLOCKS_PER_GROUP;
        let (used_blocks, used_inodes) = match number {
            0 => (self.journal().end, LOST_AND_FOUND_INODE),
            _ => (self.overhead(number), 0),
        };
        Group {
            number,
            start,
            blocks: (self.blocks - start).min(BLOCKS_PER_GROUP),
            block_bitmap: start + self.copy_blocks(number),
            used_blocks,
            used_inodes,
            // e2fsck insists on the last group's, which marks where the filesystem ends.
            has_bitmaps: number == 0 || number == self.group_count() - 1,
        }
    }

    pub fn descriptor_blocks(&self) -> u32 {
        (self.group_count() * DESCRIPTOR_SIZE).div_ceil(BLOCK)
    }

    fn copy_blocks(&self, group: u32) -> u32 {
        u32::from(has_superblock(group)) * (1 + self.descriptor_blocks())
    }

    fn overhead(&self, group: u32) -> u32 {
        self.copy_blocks(group) + 2 + self.inodes_per_group / INODES_PER_BLOCK
    }

    pub fn root(&self) -> u32 {
        self.overhead(0)
    }

    pub fn lost_and_found(&self) -> u32 {
        self.root() + 1
    }

    pub fn label(&self) -> Option<u32> {
        self.labelled.then(|| self.lost_and_found() + 1)
    }

    /// From 4 to 64 MiB, which always fits in group 0 as one extent.
    pub fn journal(&self) -> Range<u32> {
        let start = self.label().unwrap_or(self.lost_and_found()) + 1;
        start..start + (self.blocks / 64).clamp(1024, 16384)
    }
}

impl Group {
    pub fn has_superblock(&self) -> bool {
        has_superblock(self.number)
    }

    pub fn inode_bitmap(&self) -> u32 {
        self.block_bitmap + 1
    }

    pub fn inode_table(&self) -> u32 {
        self.block_bitmap + 2
    }

    pub fn free_blocks(&self) -> u32 {
        self.blocks - self.used_blocks
    }
}

fn has_superblock(group: u32) -> bool {
    let is_power_of = |base: u32| base.pow(group.ilog(base)) == group;
    group == 0 || [3, 5, 7].into_iter().any(is_power_of)
}
