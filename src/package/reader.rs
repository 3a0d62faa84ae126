//! Reading one entry.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use flate2::{Decompress, FlushDecompress, Status};

use super::source::Source;
use super::{Entry, Error, Method, Result};
use crate::support::text::shown;

const BUFFER: u64 = 256 << 10;

/// An entry's contents as a stream. As a [`Read`], its errors wrap an [`Error`].
pub struct EntryReader<'a> {
    source: &'a Source,
    entry: &'a Entry,
    /// Where the stored or compressed bytes start in the package.
    start: u64,
    /// How many of those have been fetched.
    fetched: u64,
    /// How many bytes of the contents have been given out.
    position: u64,
    crc: crc32fast::Hasher,
    inflater: Option<Inflater>,
}

struct Inflater {
    state: Decompress,
    input: Vec<u8>,
    unread: Range<usize>,
}

fn damaged(source: &Source, entry: &Entry, problem: impl Into<String>) -> Error {
    source.damage_count.fetch_add(1, Relaxed);
    Error::Damaged {
        name: shown(&entry.name),
        problem: problem.into(),
    }
}

/// Finds the data behind an entry's local header.
pub(super) fn data_start(source: &Source, entry: &Entry) -> Result<u64> {
    let mut header = [0; 30];
    let count = source.read_up_to(&mut header, entry.offset)?;
    if count < header.len() || !header.starts_with(b"PK\x03\x04") {
        return Err(damaged(source, entry, "its header is missing"));
    }
    let length = |at: usize| u64::from(u16::from_le_bytes([header[at], header[at + 1]]));
    let start = entry.offset + header.len() as u64 + length(26) + length(28);
    if start.saturating_add(entry.compressed_size) > source.size {
        return Err(damaged(source, entry, "it runs past the end of the zip"));
    }
    Ok(start)
}

impl<'a> EntryReader<'a> {
    pub(super) fn new(source: &'a Source, entry: &'a Entry) -> Result<Self> {
        let name = || shown(&entry.name);
        let inflater = match entry.method {
            Method::Encrypted => return Err(Error::Encrypted(name())),
            Method::Unsupported(method) => {
                return Err(Error::Method {
                    name: name(),
                    method,
                });
            }
            Method::Stored if entry.size != entry.compressed_size => {
                return Err(damaged(source, entry, "its two sizes disagree"));
            }
            Method::Stored => None,
            Method::Deflated => Some(Inflater {
                state: Decompress::new(false),
                input: vec![0; entry.compressed_size.min(BUFFER) as usize],
                unread: 0..0,
            }),
        };
        Ok(Self {
            source,
            entry,
            start: data_start(source, entry)?,
            fetched: 0,
            position: 0,
            crc: crc32fast::Hasher::new(),
            inflater,
        })
    }

    /// Fills as much of `buffer` as the entry has left, and returns how much that is.
    pub fn fill(&mut self, buffer: &mut [u8]) -> Result<usize> {
        let count = (self.entry.size - self.position).min(buffer.len() as u64) as usize;
        let buffer = &mut buffer[..count];
        if self.inflater.is_some() {
            self.inflate(buffer)?;
        } else {
            self.source.read_up_to(buffer, self.start + self.position)?;
        }
        self.crc.update(buffer);
        self.position += count as u64;
        if self.position == self.entry.size {
            let (expected, found) = (self.entry.crc, self.crc.clone().finalize());
            if found != expected {
                return Err(damaged(
                    self.source,
                    self.entry,
                    format!("its CRC is {found:08x}, not {expected:08x}"),
                ));
            }
            self.entry.has_passed_check.store(true, Relaxed);
        }
        Ok(count)
    }

    fn inflate(&mut self, mut output: &mut [u8]) -> Result<()> {
        while let Some(Inflater {
            state,
            input,
            unread,
        }) = &mut self.inflater
            && !output.is_empty()
        {
            if unread.start == unread.end {
                let count = (self.entry.compressed_size - self.fetched).min(input.len() as u64);
                self.source
                    .read_up_to(&mut input[..count as usize], self.start + self.fetched)?;
                self.fetched += count;
                *unread = 0..count as usize;
            }
            let before = (state.total_in(), state.total_out());
            let status = state.decompress(&input[unread.clone()], output, FlushDecompress::None);
            let status = status
                .map_err(|_| damaged(self.source, self.entry, "its compressed data is invalid"))?;
            unread.start += (state.total_in() - before.0) as usize;
            output = &mut output[(state.total_out() - before.1) as usize..];
            let is_stuck = before == (state.total_in(), state.total_out());
            if !output.is_empty() && (is_stuck || status == Status::StreamEnd) {
                return Err(damaged(
                    self.source,
                    self.entry,
                    "it is shorter than the zip states",
                ));
            }
        }
        Ok(())
    }

    pub(super) fn skip_to(&mut self, position: u64) -> Result<()> {
        let mut buffer = vec![0; (position - self.position).min(BUFFER) as usize];
        loop {
            let count = (position - self.position).min(BUFFER) as usize;
            self.fill(&mut buffer[..count])?;
            if self.position == position {
                return Ok(());
            }
        }
    }

    /// Reads what is left, so that the CRC is checked, unless the entry has passed already.
    pub fn finish(mut self) -> Result<()> {
        if self.entry.has_passed_check.load(Relaxed) {
            return Ok(());
        }
        self.skip_to(self.entry.size)
    }
}

impl Read for EntryReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill(buffer).map_err(io::Error::other)
    }
}

/// Parts of an entry. A compressed entry is inflated again from its start when a read goes back.
pub struct PositionedReader<'a>(EntryReader<'a>);

impl<'a> PositionedReader<'a> {
    pub(super) fn new(reader: EntryReader<'a>) -> Self {
        Self(reader)
    }

    pub fn read_at(&mut self, buffer: &mut [u8], offset: u64) -> Result<()> {
        let reader = &mut self.0;
        if offset.saturating_add(buffer.len() as u64) > reader.entry.size {
            return Err(damaged(
                reader.source,
                reader.entry,
                "it is shorter than the update needs",
            ));
        }
        if reader.inflater.is_none() {
            reader.source.read_up_to(buffer, reader.start + offset)?;
            return Ok(());
        }
        if offset < reader.position {
            *reader = EntryReader::new(reader.source, reader.entry)?;
        }
        reader.skip_to(offset)?;
        reader.fill(buffer).map(drop)
    }
}
