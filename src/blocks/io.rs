//! Reading, hashing and writing range sets.

use std::ops::Range;

use super::ranges::in_bytes;
use super::{BLOCK, RangeSet};
use crate::device::read_back::CheckedWriter;
use crate::device::{self, File};
use crate::support::digest::{Hasher, Sha1};
use crate::support::memory;
use crate::support::parallel::{self, Resources};

/// Small enough that data is still in the CPU's cache when it is used.
const STEP_BLOCKS: u64 = 64;

/// Fills a buffer with the blocks from a given one on.
pub trait ReadBlocks: Fn(&mut [u8], u64) -> device::Result<()> {}

impl<F: Fn(&mut [u8], u64) -> device::Result<()>> ReadBlocks for F {}

/// Takes the bytes done and their total.
pub type Progress<'a> = &'a mut dyn FnMut(u64, u64);

/// Adds up the bytes done.
pub struct Meter<'a> {
    progress: Progress<'a>,
    done: u64,
    total: u64,
}

impl<'a> Meter<'a> {
    pub fn new(progress: Progress<'a>, total: u64) -> Self {
        Self {
            progress,
            done: 0,
            total,
        }
    }

    /// For one of several passes, each of which reports its start.
    pub fn start(progress: Progress<'a>, total: u64) -> Self {
        progress(0, total);
        Self::new(progress, total)
    }

    pub fn advance(&mut self, bytes: u64) {
        self.done += bytes;
        (self.progress)(self.done, self.total);
    }
}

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

pub fn checksum(ranges: &RangeSet, read: impl ReadBlocks) -> device::Result<u32> {
    let mut hasher = crc32fast::Hasher::new();
    stream(ranges, read, |data| {
        hasher.update(data);
        Ok(())
    })?;
    Ok(hasher.finalize())
}

/// Like [`stream`] on a device, but reads ahead on another thread.
pub fn scan(
    device: &File,
    ranges: &RangeSet,
    resources: Resources,
    meter: &mut Meter<'_>,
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
            meter.advance(length as u64);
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
pub struct Writer<'a, 'm> {
    /// For reading only.
    pub device: &'a File,
    pub output: CheckedWriter<'a>,
    /// A retry may follow a flash error, and a discard lets the flash pick other cells.
    pub discards_first: bool,
    pub meter: Meter<'m>,
}

impl Writer<'_, '_> {
    /// Call this before writing the blocks.
    pub fn prepare(&mut self, target: &RangeSet) -> device::Result<()> {
        for range in target.iter().filter(|_| self.discards_first) {
            self.output.discard(in_bytes(&range))?;
        }
        Ok(())
    }

    pub fn write_at(&mut self, data: &[u8], offset: u64) -> device::Result<()> {
        self.output.write_at(data, offset)?;
        self.meter.advance(data.len() as u64);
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
