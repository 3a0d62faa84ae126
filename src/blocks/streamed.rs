//! Transfers that are too large to hold while they wait for their turn.
//!
//! A worker makes the result piece by piece only to check its hash, and keeps a checksum of each
//! piece. For the writing it is made again, which is quick since the patch is kept decoded. The
//! source is still there by then, for the same reason that a power cut cannot lose it.

use super::io::Writer;
use super::list::Transfer;
use super::paged::{Fault, Positions, Source};
use super::saved::Originals;
use super::{BLOCK, Error, Result, Update};
use crate::device;
use crate::patch::{self, Bsdiff, Kept};
use crate::support::digest::Hasher;
use crate::support::parallel::{self, Resources};

/// How much of the source is at hand, in pieces.
const SOURCE_PIECES: u64 = 4;

/// A result that had its hash.
pub(super) struct Rehearsed {
    patch: Vec<u8>,
    kept: Kept,
    checksums: Vec<u32>,
}

impl Rehearsed {
    /// The memory that it holds while it waits.
    pub fn bytes(&self) -> u64 {
        (self.patch.len() + self.kept.bytes() + size_of_val(&self.checksums[..])) as u64
    }
}

impl Update<'_> {
    /// The memory that a transfer takes if it is streamed, or none if it is better held whole.
    pub(super) fn streamed_weight(&self, transfer: &Transfer, patch: &[u8]) -> Option<u64> {
        let is_large = transfer.memory_bytes() > self.resources.memory / 4;
        // An imgdiff would have to deflate twice.
        (is_large && transfer.hashes.is_some() && patch::is_bsdiff(patch)).then(|| {
            patch.len() as u64 + self.allowance(transfer) + (SOURCE_PIECES + 1) * self.piece_bytes()
        })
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
            source: Source::new(
                originals,
                self.list.source(transfer),
                SOURCE_PIECES * self.piece_bytes() / BLOCK,
            ),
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
