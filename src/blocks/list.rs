//! A transfer list, as types.

use std::ops::Range;

use super::{BLOCK, BlockSet, RangeSet};
use crate::android::hash_tree::HashTree;
use crate::support::digest::Sha1;
use crate::support::sorting;

/// A whole list that has passed every check that needs no device. Lines count from 1.
#[derive(Debug)]
pub struct TransferList {
    pub version: u8,
    /// The room in the cache that the list says it needs, in blocks.
    pub stated_stash_blocks: u64,
    /// The three kinds of command, each in the order of its lines.
    pub transfers: Vec<Transfer>,
    pub stashes: Vec<Stash>,
    pub fills: Vec<Fill>,
    /// The hash of the list's clean text.
    pub id: Sha1,
}

/// A `move`, `bsdiff` or `imgdiff`: new blocks made from old ones.
#[derive(Debug)]
pub struct Transfer {
    pub line: usize,
    pub target: RangeSet,
    /// Together these fill every position of the source exactly once.
    pub parts: Vec<Part>,
    /// Bytes of the patch entry. A `move` has none.
    pub patch: Option<Range<u64>>,
    /// Absent before version 3.
    pub hashes: Option<Hashes>,
}

#[derive(Clone, Copy, Debug)]
pub struct Hashes {
    pub source: Sha1,
    pub target: Sha1,
}

/// Some of a transfer's source.
#[derive(Debug)]
pub struct Part {
    pub origin: Origin,
    /// Where its blocks go among the source's.
    pub positions: RangeSet,
}

#[derive(Debug)]
pub enum Origin {
    Device(RangeSet),
    /// An index into [`TransferList::stashes`].
    Stash(usize),
}

/// Blocks that must outlive being overwritten.
#[derive(Debug)]
pub struct Stash {
    pub line: usize,
    pub ranges: RangeSet,
    /// The line of the last transfer that reads it.
    pub last_use: Option<usize>,
}

/// A command that needs no old blocks.
#[derive(Debug)]
pub struct Fill {
    pub line: usize,
    pub target: RangeSet,
    pub content: Content,
}

#[derive(Debug)]
pub enum Content {
    /// The next blocks of the new-data entry.
    New,
    Zero,
    /// Anything: the blocks are discarded.
    Erased,
    HashTree(Box<TreeOrder>),
}

/// The arguments of `compute_hash_tree`.
#[derive(Debug)]
pub struct TreeOrder {
    pub data: RangeSet,
    pub tree: HashTree,
    pub root: Vec<u8>,
}

impl TreeOrder {
    /// A root is padded to a power of two, and lists name it with or without the padding.
    pub(super) fn has_root(&self, root: &[u8]) -> bool {
        let length = |root: &[u8]| {
            root.iter()
                .rposition(|&byte| byte != 0)
                .map_or(0, |last| last + 1)
        };
        root[..length(root)] == self.root[..length(&self.root)]
    }
}

/// Any command.
#[derive(Clone, Copy)]
pub enum Command<'a> {
    Transfer(&'a Transfer),
    /// With its index in [`TransferList::stashes`].
    Stash(usize, &'a Stash),
    Fill(&'a Fill),
}

impl Transfer {
    pub fn source_bytes(&self) -> u64 {
        self.parts.iter().map(|part| part.positions.bytes()).sum()
    }

    /// What its source, patch and result take together.
    pub fn memory_bytes(&self) -> u64 {
        let patching = self
            .patch
            .as_ref()
            .map(|patch| patch.end - patch.start + self.target.bytes());
        self.source_bytes() + patching.unwrap_or(0)
    }

    /// The source blocks that are read straight from the device.
    pub fn device_source(&self) -> Option<&RangeSet> {
        self.parts.iter().find_map(|part| match &part.origin {
            Origin::Device(ranges) => Some(ranges),
            Origin::Stash(_) => None,
        })
    }

    /// The blocks that this transfer both reads from the device and overwrites, in ascending order.
    pub fn own_overlap(&self) -> RangeSet {
        let target = BlockSet::from(&self.target);
        let source = self.device_source().map(BlockSet::from).unwrap_or_default();
        source
            .to_ranges()
            .iter()
            .flat_map(|range| target.within(range))
            .collect()
    }
}

impl TransferList {
    /// Every command, in the order of the lines.
    pub fn commands(&self) -> Vec<Command<'_>> {
        let transfers = self.transfers.iter().map(Command::Transfer);
        let stashes = self.stashes.iter().enumerate();
        let stashes = stashes.map(|(index, stash)| Command::Stash(index, stash));
        let mut all: Vec<_> = transfers
            .chain(stashes)
            .chain(self.fills.iter().map(Command::Fill))
            .collect();
        sorting::sort_by_key(&mut all, |command| match command {
            Command::Transfer(Transfer { line, .. })
            | Command::Stash(_, Stash { line, .. })
            | Command::Fill(Fill { line, .. }) => *line,
        });
        all
    }

    /// Where on the device a part's blocks were before the update.
    pub fn origin<'a>(&'a self, part: &'a Part) -> &'a RangeSet {
        match &part.origin {
            Origin::Device(ranges) => ranges,
            Origin::Stash(index) => &self.stashes[*index].ranges,
        }
    }

    /// Where on the device a transfer's source was before the update, in the source's order.
    pub fn source(&self, transfer: &Transfer) -> RangeSet {
        let mut placed = Vec::new();
        for part in &transfer.parts {
            let (mut origins, mut origin) = (self.origin(part).iter(), 0..0);
            for mut place in part.positions.iter() {
                while !place.is_empty() {
                    if origin.is_empty() {
                        origin = origins.next().expect("the parser checked the counts");
                    }
                    let count = (place.end - place.start).min(origin.end - origin.start);
                    placed.push((place.start, origin.start..origin.start + count));
                    place.start += count;
                    origin.start += count;
                }
            }
        }
        placed.sort_unstable_by_key(|(position, _)| *position);
        placed.into_iter().map(|(_, origin)| origin).collect()
    }

    /// Every block that any transfer's source had before the update.
    pub(super) fn all_sources(&self) -> BlockSet {
        let mut blocks = BlockSet::default();
        let parts = self.transfers.iter().flat_map(|transfer| &transfer.parts);
        parts.for_each(|part| blocks.extend(self.origin(part)));
        blocks
    }

    /// The blocks that some transfers write, chosen by their index.
    pub(super) fn targets(&self, is_chosen: impl Fn(usize) -> bool) -> BlockSet {
        let mut blocks = BlockSet::default();
        let chosen = (0..self.transfers.len()).filter(|&index| is_chosen(index));
        chosen.for_each(|index| blocks.extend(&self.transfers[index].target));
        blocks
    }

    /// Every block that the list writes or erases.
    pub(crate) fn named_blocks(&self) -> BlockSet {
        let mut blocks = self.targets(|_| true);
        self.fills
            .iter()
            .for_each(|fill| blocks.extend(&fill.target));
        blocks
    }

    fn fill_bytes(&self, counts: impl Fn(&Content) -> bool) -> u64 {
        let fills = self.fills.iter().filter(|fill| counts(&fill.content));
        fills.fold(0, |sum, fill| sum.saturating_add(fill.target.bytes()))
    }

    /// How much of the new-data entry the list uses.
    pub fn new_bytes(&self) -> u64 {
        self.fill_bytes(|content| matches!(content, Content::New))
    }

    /// What `new`, `zero` and the transfers write in all.
    pub fn written_bytes(&self) -> u64 {
        let filled = self.fill_bytes(|content| matches!(content, Content::New | Content::Zero));
        let transferred = self
            .transfers
            .iter()
            .map(|transfer| transfer.target.bytes());
        transferred.fold(filled, u64::saturating_add)
    }

    /// The size that the updated partition needs.
    pub fn target_size(&self) -> u64 {
        let transfers = self.transfers.iter().map(|transfer| transfer.target.end());
        let fills = self.fills.iter().map(|fill| match &fill.content {
            Content::HashTree(order) => order.data.end().max(fill.target.end()),
            _ => fill.target.end(),
        });
        transfers.chain(fills).max().unwrap_or(0) * BLOCK
    }

    /// The size that the partition needs before the update: 0 for a full update.
    pub fn source_size(&self) -> u64 {
        let parts = self.transfers.iter().flat_map(|transfer| &transfer.parts);
        parts.map(|part| self.origin(part).end()).max().unwrap_or(0) * BLOCK
    }
}
