//! A transfer's blocks as one string of bytes, of which only a little is in memory.

use std::ops::Range;

use super::saved::Originals;
use super::{BLOCK, RangeSet};
use crate::{device, patch};

const PAGE: usize = BLOCK as usize;

/// Ranges of blocks, taken as one string of bytes.
pub(super) struct Positions {
    ranges: RangeSet,
    /// The byte of that string at which each range ends.
    ends: Vec<u64>,
}

impl Positions {
    pub fn new(ranges: RangeSet) -> Self {
        let ends = ranges.iter().scan(0, |end, range| {
            *end += (range.end - range.start) * BLOCK;
            Some(*end)
        });
        Self {
            ends: ends.collect(),
            ranges,
        }
    }

    fn bytes(&self) -> u64 {
        self.ends.last().copied().unwrap_or(0)
    }

    /// Splits whole blocks from `position` on into runs: each one's bytes among them, and its first block.
    pub fn runs(&self, position: u64, length: usize) -> impl Iterator<Item = (Range<usize>, u64)> {
        let skipped = self.ends.partition_point(|&end| end <= position);
        let ranges = self.ranges.ranges()[skipped..]
            .iter()
            .zip(&self.ends[skipped..]);
        let mut done = 0;
        ranges.map_while(move |(range, end)| {
            let (start, left) = (done, end - position - done as u64);
            done += left.min((length - done) as u64) as usize;
            (done > start).then(|| (start..done, range.end - left / BLOCK))
        })
    }
}

/// A transfer's source, read as the patch asks for it.
pub(super) struct Source<'a> {
    originals: &'a Originals<'a>,
    blocks: Positions,
    /// The block in each slot, counted from the source's start. A block can be in only one of them.
    slots: Vec<Option<u64>>,
    data: Vec<u8>,
}

impl<'a> Source<'a> {
    /// It keeps `room` blocks at hand, and at least one.
    pub fn new(originals: &'a Originals<'a>, blocks: RangeSet, room: u64) -> Self {
        Self {
            originals,
            blocks: Positions::new(blocks),
            slots: vec![None; room.max(1) as usize],
            data: Vec::new(),
        }
    }

    /// Whole blocks, from `position` on.
    pub fn read(&self, buffer: &mut [u8], position: u64) -> device::Result<()> {
        let mut runs = self.blocks.runs(position, buffer.len());
        runs.try_for_each(|(bytes, first)| self.originals.read(&mut buffer[bytes], first))
    }

    fn slot_of(&self, block: u64) -> usize {
        (block % self.slots.len() as u64) as usize
    }

    fn has(&self, block: u64) -> bool {
        self.slots[self.slot_of(block)] == Some(block)
    }

    /// Most jumps of a patch are for a few bytes, so only one that reads on gets more than a block.
    fn fetch(&mut self, first: u64) -> device::Result<()> {
        let (slot, room) = (self.slot_of(first), self.slots.len());
        let reads_on = first > 0 && self.has(first - 1);
        let wanted = if reads_on { room.div_ceil(16) } else { 1 };
        let left = self.blocks.bytes() / BLOCK - first;
        let slots = slot..slot + left.min(wanted.min(room - slot) as u64) as usize;
        let mut data = std::mem::take(&mut self.data);
        data.resize(room * PAGE, 0);
        let read = self.read(
            &mut data[slots.start * PAGE..slots.end * PAGE],
            first * BLOCK,
        );
        self.data = data;
        for (slot, block) in self.slots[slots].iter_mut().zip(first..) {
            *slot = read.is_ok().then_some(block);
        }
        read
    }
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error(transparent)]
    Patch(#[from] patch::Error),
    #[error(transparent)]
    Device(#[from] device::Error),
}

impl patch::Source for Source<'_> {
    type Error = Fault;

    fn at(&mut self, offset: u64) -> Result<&[u8], Fault> {
        if offset >= self.blocks.bytes() {
            return Ok(&[]);
        }
        let block = offset / BLOCK;
        if !self.has(block) {
            self.fetch(block)?;
        }
        let page = &self.data[self.slot_of(block) * PAGE..][..PAGE];
        Ok(&page[(offset % BLOCK) as usize..])
    }
}
