//! Which original blocks the cache holds, and until when. Planning and running share this account.

use std::collections::BTreeMap;
use std::ops::Range;

use super::highest::Highest;
use super::{BLOCK, RangeSet};

/// How a file's blocks are known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// From this line of the list: a stash, or a transfer's own overlap. Such a file has no header,
    /// so that it takes no more room than the list allows for.
    Line(usize),
    /// From the file's own header.
    Packed,
}

/// One file of original blocks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Save {
    pub layout: Layout,
    pub ranges: RangeSet,
    /// The file may go once every transfer up to this line is durable.
    pub until: usize,
}

impl Save {
    /// The header of a packed file is a count and the ranges, as 64-bit numbers.
    pub fn header_blocks(ranges: u64) -> u64 {
        (8 + 16 * ranges).div_ceil(BLOCK)
    }

    /// Where the data starts in the file, in blocks.
    pub fn data_start(&self) -> u64 {
        match self.layout {
            Layout::Line(_) => 0,
            Layout::Packed => Self::header_blocks(self.ranges.ranges().len() as u64),
        }
    }

    pub fn file_blocks(&self) -> u64 {
        self.data_start() + self.ranges.blocks()
    }

    fn packed_blocks(&self) -> u64 {
        if self.layout == Layout::Packed {
            self.file_blocks()
        } else {
            0
        }
    }
}

/// A save's `until`, and a serial number.
type Key = (usize, usize);

/// Saves, each with a `T` that says where it is.
pub struct Holdings<T> {
    saves: BTreeMap<Key, (Save, T)>,
    /// For each block, the longest-lived save that has it, and its slot there less its number.
    blocks: Highest<(Key, i64)>,
    added: usize,
    packed_blocks: u64,
}

impl<T> Default for Holdings<T> {
    fn default() -> Self {
        Self {
            saves: BTreeMap::new(),
            blocks: Highest::default(),
            added: 0,
            packed_blocks: 0,
        }
    }
}

impl<T> Holdings<T> {
    pub fn add(&mut self, save: Save, place: T) {
        self.added += 1;
        let key = (save.until, self.added);
        let mut slot = save.data_start();
        for range in save.ranges.iter() {
            let shift = slot.wrapping_sub(range.start) as i64;
            slot += range.end - range.start;
            self.blocks.raise(range, (key, shift));
        }
        self.packed_blocks += save.packed_blocks();
        self.saves.insert(key, (save, place));
    }

    /// Forgets the saves that no transfer from `line` on needs, and returns their places.
    pub fn expire_before(&mut self, line: usize) -> Vec<T> {
        let mut places = Vec::new();
        while let Some(first) = self.saves.first_entry()
            && first.key().0 < line
        {
            let (key, (save, place)) = first.remove_entry();
            for range in save.ranges.iter() {
                self.blocks.forget_if(range, |(holder, _)| holder == key);
            }
            self.packed_blocks -= save.packed_blocks();
            places.push(place);
        }
        places
    }

    /// Whether the blocks are held for as long as the transfer on `line` needs them.
    pub fn covers(&self, blocks: &Range<u64>, line: usize) -> bool {
        let held = self.blocks.within(blocks.clone());
        let lasting = held.filter(|&(_, ((until, _), _))| until >= line);
        lasting.map(|(part, _)| part.end - part.start).sum::<u64>() == blocks.end - blocks.start
    }

    /// A run at the start of `start..end` that lies in one place: its length in blocks,
    /// and the file and slot that hold it, or none if it is only on the device.
    pub fn locate(&self, start: u64, end: u64) -> (u64, Option<(&T, u64)>) {
        match self.blocks.within(start..end).next() {
            Some((run, (key, shift))) if run.start == start => {
                let slot = start.wrapping_add_signed(shift);
                (run.end - start, Some((&self.saves[&key].1, slot)))
            }
            Some((run, _)) => (run.start - start, None),
            None => (end - start, None),
        }
    }

    pub fn into_saves(self) -> impl Iterator<Item = (Save, T)> {
        self.saves.into_values()
    }

    pub fn saves(&self) -> impl Iterator<Item = &Save> {
        self.saves.values().map(|(save, _)| save)
    }

    /// The room that packed files take.
    pub fn packed_blocks(&self) -> u64 {
        self.packed_blocks
    }
}
