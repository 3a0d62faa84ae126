//! Reading, hashing and writing range sets.

use std::ops::Range;

use super::ranges::in_bytes;
use super::{BLOCK, RangeSet};
use crate::device::write_behind::Syncer;
use crate::device::{self, File};
use crate::support::digest::{Hasher, Sha1};
use crate::support::memory;
use crate::support::parallel::{self, Resources};

/// Small enough that data is still in the CPU's cache when it is used.
const STEP_BLOCKS: u64 = 64;

/// Fills a buffer with the blocks from a given one on.
pub trait ReadBlocks: Fn(&mut [u8], u64) -> device::Result<()> {}

impl<F: Fn(&mut [u8], u64) -> device::Result<()>> ReadBlocks for F {}

pub fn reading(file: &File) -> impl ReadBlocks {
    |buffer: &mut [u8], first| file.read_at(buffer, first * BLOCK)
}

fn length(blocks: &Range<u64>) -> usize {
    ((blocks.end - blocks.start) * BLOCK) as usize
}

/// Passes the blocks to `take` in order, a few at a time.
pub fn stream(
    ranges: &RangeSet,
    read: impl ReadBlocks,
    mut take: impl FnMut(&[u8]) -> device::Result<()>,
) -> device::Result<()> {
    let mut buffer = vec![0; (ranges.blocks().min(STEP_BLOCKS) * BLOCK) as usize];
    let mut filled = 0;
    for piece in ranges.pieces(STEP_BLOCKS) {
        if filled + length(&piece) > buffer.len() {
            take(&buffer[..std::mem::take(&mut filled)])?;
        }
        read(&mut buffer[filled..][..length(&piece)], piece.start)?;
        filled += length(&piece);
    }
    take(&buffer[..filled])
}

pub fn hash(ranges: &RangeSet, read: impl ReadBlocks) -> device::Result<Sha1> {
    let mut hasher = Hasher::default();
    stream(ranges, read, |data| {
        hasher.add(data);
        Ok(())
    })?;
    Ok(hasher.finish())
}

/// Like [`stream`] on a device, but reads ahead on another thread.
pub fn scan(
    device: &File,
    ranges: &RangeSet,
    resources: Resources,
    mut take: impl FnMut(&[u8]),
) -> device::Result<()> {
    const PIECE_BLOCKS: u64 = 256;
    let resources = Resources {
        threads: resources.threads.min(1),
        memory: resources.memory.min(4 << 20),
    };
    let spare = std::sync::Mutex::new(Vec::new());
    let read = |piece: Range<u64>| {
        let mut buffer: Vec<u8> = parallel::lock(&spare)
            .pop()
            .unwrap_or_else(|| vec![0; length(&(0..PIECE_BLOCKS))]);
        device.read_at(&mut buffer[..length(&piece)], piece.start * BLOCK)?;
        Ok((buffer, length(&piece)))
    };
    let pieces = ranges
        .pieces(PIECE_BLOCKS)
        .map(|piece| (PIECE_BLOCKS * BLOCK, piece));
    parallel::ordered(resources, pieces, read, |pieces| {
        for piece in pieces {
            let (buffer, length) = piece?;
            take(&buffer[..length]);
            parallel::lock(&spare).push(buffer);
        }
        Ok(())
    })
}

pub fn load(ranges: &RangeSet, read: impl ReadBlocks) -> super::Result<Vec<u8>> {
    let mut data = memory::zeroed(ranges.bytes())?;
    let mut rest = &mut data[..];
    for range in ranges.iter() {
        let run;
        (run, rest) = rest.split_at_mut(length(&range));
        read(run, range.start)?;
    }
    Ok(data)
}

/// The partition, as an update writes it.
pub struct Writer<'a> {
    pub device: &'a File,
    /// The only way to sync the device, since it may hold the news of a lost write.
    pub syncer: &'a Syncer<'a>,
    /// A retry may follow a flash error, and a discard lets the flash pick other cells.
    pub discards_first: bool,
    pub progress: &'a mut dyn FnMut(u64, u64),
    pub done: u64,
    pub total: u64,
}

impl Writer<'_> {
    pub fn advance(&mut self, bytes: u64) {
        self.done += bytes;
        (self.progress)(self.done, self.total);
    }

    /// Call this before writing the blocks.
    pub fn prepare(&self, target: &RangeSet) -> device::Result<()> {
        for range in target.iter().filter(|_| self.discards_first) {
            self.device.discard(in_bytes(&range))?;
        }
        Ok(())
    }

    pub fn write_at(&mut self, data: &[u8], offset: u64) -> device::Result<()> {
        self.device.write_at(data, offset)?;
        self.syncer.wrote(data.len() as u64);
        self.advance(data.len() as u64);
        Ok(())
    }

    pub fn write(&mut self, target: &RangeSet, mut data: &[u8]) -> device::Result<()> {
        self.prepare(target)?;
        for range in target.iter() {
            let run;
            (run, data) = data.split_at(length(&range));
            self.write_at(run, range.start * BLOCK)?;
        }
        Ok(())
    }
}
