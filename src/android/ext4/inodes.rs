//! The three inodes of an empty filesystem, and the blocks that they own.

use std::ops::Range;

use super::layout::{BLOCK, INODE_SIZE, JOURNAL_INODE, LOST_AND_FOUND_INODE, Layout, ROOT_INODE};
use super::{Identity, Record};
use crate::android::labels::terminated;

/// How much of an inode, past the original 128 bytes, holds fields.
pub const EXTRA_INODE_SIZE: u32 = 28;

const USES_EXTENTS: u32 = 0x8_0000;
const SECTORS_PER_BLOCK: u32 = BLOCK / 512;

/// The first block of group 0's inode table.
pub fn table(layout: &Layout, identity: &Identity) -> Vec<u8> {
    let (root, lost, label) = (layout.root(), layout.lost_and_found(), layout.label());
    let inodes = [
        (ROOT_INODE, 0o040_755, 3, root..root + 1, label),
        (JOURNAL_INODE, 0o100_600, 1, layout.journal(), None),
        (LOST_AND_FOUND_INODE, 0o040_700, 2, lost..lost + 1, label),
    ];
    let mut table = Record::new(BLOCK);
    for (number, mode, links, data, label) in inodes {
        let blocks = data.end - data.start;
        let owned = blocks + u32::from(label.is_some());
        let inode = Record::new(INODE_SIZE)
            .le16(0x00, mode)
            .le32(0x04, blocks * BLOCK)
            .le32(0x08, identity.created) // Accessed.
            .le32(0x0c, identity.created) // Changed.
            .le32(0x10, identity.created) // Modified.
            .le16(0x1a, links)
            .le32(0x1c, owned * SECTORS_PER_BLOCK)
            .le32(0x20, USES_EXTENTS)
            .bytes(0x28, &extent_tree(&data))
            .le32(0x68, label.unwrap_or(0))
            .le16(0x80, EXTRA_INODE_SIZE)
            .le32(0x90, identity.created);
        table = table.bytes(((number - 1) * INODE_SIZE) as usize, &inode.0);
    }
    table.0
}

/// A tree that is a single leaf with a single extent.
pub fn extent_tree(blocks: &Range<u32>) -> Vec<u8> {
    Record::new(60)
        .le16(0, 0xf30a)
        .le16(2, 1) // Extents in use.
        .le16(4, 4) // Extents that would fit.
        .le16(16, blocks.end - blocks.start)
        .le32(20, blocks.start)
        .0
}

pub fn root_directory() -> Vec<u8> {
    let lost = ("lost+found", LOST_AND_FOUND_INODE);
    directory(&[(".", ROOT_INODE), ("..", ROOT_INODE), lost])
}

pub fn lost_and_found() -> Vec<u8> {
    directory(&[(".", LOST_AND_FOUND_INODE), ("..", ROOT_INODE)])
}

/// A block of entries that all name directories.
fn directory(entries: &[(&str, u32)]) -> Vec<u8> {
    const DIRECTORY: u8 = 2;
    let mut block = Vec::new();
    for (index, &(name, inode)) in entries.iter().enumerate() {
        let length = if index + 1 == entries.len() {
            BLOCK - block.len() as u32
        } else {
            8 + name.len().next_multiple_of(4) as u32
        };
        let entry = Record::new(length)
            .le32(0, inode)
            .le16(4, length)
            .bytes(6, &[name.len() as u8, DIRECTORY])
            .bytes(8, name.as_bytes());
        block.extend(entry.0);
    }
    block
}

/// The attribute block that both directories share.
pub fn label_block(label: &[u8]) -> Vec<u8> {
    const SECURITY_PREFIX: u8 = 6;
    const NAME: &[u8] = b"selinux";
    let mut value = terminated(label);
    let length = value.len() as u32;
    value.resize(value.len().next_multiple_of(4), 0);
    let place = BLOCK - value.len() as u32;
    let add_byte = |hash: u32, &byte| hash.rotate_left(5) ^ u32::from(byte);
    let add_word = |hash: u32, &word| hash.rotate_left(16) ^ u32::from_le_bytes(word);
    let words = value.as_chunks().0.iter();
    let hash = words.fold(NAME.iter().fold(0, add_byte), add_word);
    Record::new(BLOCK)
        .le32(0, 0xea02_0000)
        .le32(4, 2) // Inodes that refer to it.
        .le32(8, 1) // Blocks that it takes.
        .le32(12, hash)
        .bytes(32, &[NAME.len() as u8, SECURITY_PREFIX])
        .le16(34, place)
        .le32(40, length)
        .le32(44, hash)
        .bytes(48, NAME)
        .bytes(place as usize, &value)
        .0
}

/// The first block of an empty journal.
pub fn journal_header(layout: &Layout, identity: &Identity) -> Vec<u8> {
    let journal = layout.journal();
    Record::new(BLOCK)
        .be32(0x00, 0xc03b_3998)
        .be32(0x04, 4) // A superblock of version 2.
        .be32(0x0c, BLOCK)
        .be32(0x10, journal.end - journal.start)
        .be32(0x14, 1) // The log's first block.
        .be32(0x18, 1) // The first transaction.
        .bytes(0x30, &identity.uuid)
        .be32(0x40, 1) // Filesystems that use it.
        .0
}
