//! Transfers that are too large to hold while they wait for their turn.
//!
//! A worker makes the result piece by piece only to check its hash, and keeps a checksum of each
//! piece. For the writing it is made again, which is quick since the patch is kept decoded. The
//! source is still there by then, for the same reason that a power cut cannot lose it.

use super::io::Writer;
use super::list::Transfer;
use super::saved::Originals;
use super::{BLOCK, Error, RangeSet, Result, Update};
use crate::device;
use crate::patch::{self, Bsdiff, Kept};
use crate::support::digest::Hasher;
use crate::support::parallel::{self, Resources};

/// How many pages of the source are at hand. Each is an eighth of a piece.
const PAGES: u64 = 32;

/// A result that had its hash.
pub(super) struct Rehearsed {
    patch: Vec<u8>,
    kept: Kept,
    checksums: Vec<u32>,
}

impl Update<'_> {
    /// The memory that a transfer takes if it is streamed, or none if it is better held whole.
    pub(super) fn streamed_weight(&self, transfer: &Transfer, patch: &[u8]) -> Option<u64> {
        let is_large = transfer.memory_bytes() > self.resources.memory / 4;
        // An imgdiff would have to deflate twice.
        (is_large && transfer.hashes.is_some() && patch::is_bsdiff(patch))
            .then(|| patch.len() as u64 + self.allowance(transfer) + 5 * self.piece_bytes())
    }

    /// Enough for the decoded form of a usual patch. What exceeds it is decoded twice.
    fn allowance(&self, transfer: &Transfer) -> u64 {
        let usual = |patch: &std::ops::Range<u64>| {
            8 * (patch.end - patch.start) + transfer.target.bytes() / 24
        };
        transfer
            .patch
            .as_ref()
            .map_or(0, usual)
            .min(self.resources.memory / 3)
    }

    fn piece_bytes(&self) -> u64 {
        (self.resources.memory / 32 / BLOCK).clamp(1, 64) * BLOCK
    }

    pub(super) fn rehearse(
        &self,
        transfer: &Transfer,
        patch: Vec<u8>,
        originals: &Originals<'_>,
    ) -> Result<Rehearsed> {
        let check = || {
            let mut maker = self.maker(
                transfer,
                &patch,
                self.allowance(transfer),
                Kept::default(),
                originals,
            )?;
            let (mut piece, mut hasher, mut checksums) =
                (Vec::new(), Hasher::default(), Vec::new());
            while maker.done < maker.size {
                maker.next(&mut piece)?;
                hasher.add(&piece);
                checksums.push(crc32fast::hash(&piece));
            }
            transfer.check_result(hasher.finish())?;
            Ok((
                maker.patch.map(Bsdiff::into_kept).unwrap_or_default(),
                checksums,
            ))
        };
        let (kept, checksums) = check().or_else(|error: Error| {
            let read = |buffer: &mut [u8], first| originals.read(buffer, first);
            // A right result proves its source, so that is hashed only to lay the blame.
            self.check_source(transfer, u64::MAX, read).and(Err(error))
        })?;
        Ok(Rehearsed {
            patch,
            kept,
            checksums,
        })
    }

    /// Writes only pieces that are as they were in the rehearsal.
    pub(super) fn write_rehearsed(
        &self,
        transfer: &Transfer,
        rehearsed: Rehearsed,
        originals: &Originals<'_>,
        writer: &mut Writer<'_, '_>,
    ) -> Result<()> {
        let mut maker = self.maker(transfer, &rehearsed.patch, 0, rehearsed.kept, originals)?;
        let pieces = rehearsed.checksums.iter().map(|&checksum| {
            let mut piece = Vec::new();
            let made =
                maker
                    .next(&mut piece)
                    .and_then(|()| match crc32fast::hash(&piece) == checksum {
                        true => Ok(piece),
                        false => Err(self.unsteady(transfer)),
                    });
            (self.piece_bytes(), made)
        });
        let resources = Resources {
            threads: self
                .resources
                .threads
                .min(usize::from(rehearsed.checksums.len() > 2)),
            memory: 8 * self.piece_bytes(),
        };
        let (target, mut position) = (Positions::new(transfer.target.clone()), 0);
        writer.prepare(&transfer.target)?;
        parallel::ordered(
            resources,
            pieces,
            |piece| piece,
            |pieces| {
                for piece in pieces {
                    let piece: Vec<u8> = piece?;
                    for (bytes, first) in target.runs(position, piece.len()) {
                        writer.write_at(&piece[bytes], first * BLOCK)?;
                    }
                    position += piece.len() as u64;
                }
                Ok(())
            },
        )
    }

    fn unsteady(&self, transfer: &Transfer) -> Error {
        let problem = format!(
            "the source of line {} of the transfer list changed between two reads",
            transfer.line
        );
        Error::Device(device::Error {
            action: "read",
            path: self.device.path().to_owned(),
            source: std::io::Error::other(problem),
        })
    }

    fn maker<'m>(
        &self,
        transfer: &Transfer,
        patch: &'m [u8],
        allowance: u64,
        kept: Kept,
        originals: &'m Originals<'m>,
    ) -> Result<Maker<'m>> {
        let (line, size) = (transfer.line, transfer.target.bytes());
        let open = |_| Bsdiff::unchecked(patch, size, allowance as usize, kept);
        let patch = transfer.patch.as_ref().map(open).transpose();
        Ok(Maker {
            patch: patch.map_err(|source| Error::Patch { line, source })?,
            source: Source {
                originals,
                blocks: Positions::new(self.list.source(transfer)),
                page_bytes: (self.piece_bytes() / 8).next_multiple_of(BLOCK),
                pages: Default::default(),
            },
            line,
            size,
            piece_bytes: self.piece_bytes(),
            done: 0,
        })
    }
}

/// Makes a transfer's result from its start on.
struct Maker<'a> {
    /// A `move` has none.
    patch: Option<Bsdiff<'a>>,
    source: Source<'a>,
    line: usize,
    size: u64,
    piece_bytes: u64,
    done: u64,
}

impl Maker<'_> {
    fn next(&mut self, piece: &mut Vec<u8>) -> Result<()> {
        piece.resize((self.size - self.done).min(self.piece_bytes) as usize, 0);
        match &mut self.patch {
            None => self.source.read(piece, self.done)?,
            Some(patch) => patch
                .read(piece, &mut self.source)
                .map_err(|fault| match fault {
                    Fault::Patch(source) => Error::Patch {
                        line: self.line,
                        source,
                    },
                    Fault::Device(error) => error.into(),
                })?,
        }
        self.done += piece.len() as u64;
        Ok(())
    }
}

/// Ranges of blocks, taken as one string of bytes.
struct Positions {
    ranges: RangeSet,
    /// The byte of that string at which each range ends.
    ends: Vec<u64>,
}

impl Positions {
    fn new(ranges: RangeSet) -> Self {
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
    fn runs(
        &self,
        position: u64,
        length: usize,
    ) -> impl Iterator<Item = (std::ops::Range<usize>, u64)> {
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
struct Source<'a> {
    originals: &'a Originals<'a>,
    blocks: Positions,
    page_bytes: u64,
    /// Each with its number. A page can be in only one of the slots.
    pages: [(Option<u64>, Vec<u8>); PAGES as usize],
}

impl Source<'_> {
    fn read(&self, buffer: &mut [u8], position: u64) -> device::Result<()> {
        let mut runs = self.blocks.runs(position, buffer.len());
        runs.try_for_each(|(bytes, first)| self.originals.read(&mut buffer[bytes], first))
    }
}

#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error(transparent)]
    Patch(#[from] patch::Error),
    #[error(transparent)]
    Device(#[from] device::Error),
}

impl patch::Source for Source<'_> {
    type Error = Fault;

    fn at(&mut self, offset: u64) -> std::result::Result<&[u8], Fault> {
        if offset >= self.blocks.bytes() {
            return Ok(&[]);
        }
        let number = offset / self.page_bytes;
        let (slot, start) = ((number % PAGES) as usize, number * self.page_bytes);
        if self.pages[slot].0 != Some(number) {
            let (_, mut page) = std::mem::take(&mut self.pages[slot]);
            page.resize(
                (self.blocks.bytes() - start).min(self.page_bytes) as usize,
                0,
            );
            self.read(&mut page, start)?;
            self.pages[slot] = (Some(number), page);
        }
        Ok(&self.pages[slot].1[(offset - start) as usize..])
    }
}
