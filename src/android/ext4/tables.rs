//! The superblock, group descriptors and bitmaps.

use std::ops::Range;

use super::inodes::{self, EXTRA_INODE_SIZE};
use super::layout::{
    BLOCK, BLOCKS_PER_GROUP, DESCRIPTOR_SIZE, Group, INODE_SIZE, JOURNAL_INODE,
    LOST_AND_FOUND_INODE, Layout,
};
use super::{Identity, Record};

/// has_journal, ext_attr, dir_index. No feature here is newer than Linux 2.6.28.
const COMPATIBLE: u32 = 0x4 | 0x8 | 0x20;
/// filetype, extent.
const INCOMPATIBLE: u32 = 0x2 | 0x40;
/// sparse_super, large_file, uninit_bg, dir_nlink, extra_isize.
const READ_ONLY_COMPATIBLE: u32 = 0x1 | 0x2 | 0x10 | 0x20 | 0x40;

const INODES_UNINITIALISED: u32 = 1;
const BLOCKS_UNINITIALISED: u32 = 2;

pub fn superblock(layout: &Layout, identity: &Identity, group: u32) -> Vec<u8> {
    let inodes = layout.group_count() * layout.inodes_per_group;
    let free_blocks = layout.groups().map(|group| group.free_blocks()).sum();
    let block_shift = (BLOCK / 1024).ilog2();
    let journal = layout.journal();
    Record::new(1024)
        .le32(0x00, inodes)
        .le32(0x04, layout.blocks)
        .le32(0x0c, free_blocks)
        .le32(0x10, inodes - LOST_AND_FOUND_INODE)
        .le32(0x18, block_shift)
        .le32(0x1c, block_shift) // A cluster is one block.
        .le32(0x20, BLOCKS_PER_GROUP)
        .le32(0x24, BLOCKS_PER_GROUP)
        .le32(0x28, layout.inodes_per_group)
        .le32(0x30, identity.created) // Last written.
        .le16(0x36, 0xffff) // No check is forced by the number of mounts.
        .le16(0x38, 0xef53)
        .le16(0x3a, u32::from(group == 0)) // Clean, which a copy cannot promise.
        .le16(0x3c, 2) // Errors make it read-only.
        .le32(0x40, identity.created) // Last checked.
        .le32(0x4c, 1) // The revision that has features.
        .le32(0x54, LOST_AND_FOUND_INODE)
        .le16(0x58, INODE_SIZE)
        .le16(0x5a, group.min(0xffff))
        .le32(0x5c, COMPATIBLE)
        .le32(0x60, INCOMPATIBLE)
        .le32(0x64, READ_ONLY_COMPATIBLE)
        .bytes(0x68, &identity.uuid)
        .le32(0xe0, JOURNAL_INODE)
        .bytes(0xec, &identity.hash_seed)
        .bytes(0xfc, &[1]) // Directories hash by half MD4.
        .bytes(0xfd, &[1]) // The journal's extents and size are copied below.
        .le32(0x108, identity.created)
        .bytes(0x10c, &inodes::extent_tree(&journal))
        .le32(0x14c, (journal.end - journal.start) * BLOCK)
        .le16(0x15c, EXTRA_INODE_SIZE) // Required.
        .le16(0x15e, EXTRA_INODE_SIZE) // Wanted.
        .le32(0x160, 2) // Names hash as unsigned bytes on every CPU.
        .0
}

pub fn descriptors(layout: &Layout, identity: &Identity) -> Vec<u8> {
    let describe = |group| descriptor(layout, identity, &group);
    let mut table: Vec<u8> = layout.groups().flat_map(describe).collect();
    table.resize((layout.descriptor_blocks() * BLOCK) as usize, 0);
    table
}

fn descriptor(layout: &Layout, identity: &Identity, group: &Group) -> Vec<u8> {
    let free_inodes = layout.inodes_per_group - group.used_inodes;
    let (directories, flags) = match group.number {
        0 => (2, 0),
        _ if group.has_bitmaps => (0, INODES_UNINITIALISED),
        _ => (0, INODES_UNINITIALISED | BLOCKS_UNINITIALISED),
    };
    let record = Record::new(DESCRIPTOR_SIZE)
        .le32(0x00, group.block_bitmap)
        .le32(0x04, group.inode_bitmap())
        .le32(0x08, group.inode_table())
        .le16(0x0c, group.free_blocks())
        .le16(0x0e, free_inodes)
        .le16(0x10, directories)
        .le16(0x12, flags)
        .le16(0x1c, free_inodes); // Never used, so whatever the table holds there is ignored.
    let number = group.number.to_le_bytes();
    let checksum = crc16(&[&identity.uuid[..], &number, &record.0[..0x1e]].concat());
    record.le16(0x1e, checksum).0
}

fn crc16(bytes: &[u8]) -> u32 {
    let shift = |crc: u32, _| (crc >> 1) ^ ((crc & 1) * 0xa001);
    let add = |crc, &byte| (0..8).fold(crc ^ u32::from(byte), shift);
    bytes.iter().fold(0xffff, add)
}

/// A block in which every bit outside `free` is set, the padding too.
pub fn bitmap(free: Range<u32>) -> Vec<u8> {
    let mut bitmap = vec![0xff; BLOCK as usize];
    for bit in free {
        bitmap[bit as usize / 8] &= !(1 << (bit % 8));
    }
    bitmap
}
