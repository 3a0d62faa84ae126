//! The blocks that `new` lines write, as they come from the package.

use std::io::{self, BufRead, Read};

use super::{BLOCK, Error, Result, TransferList};
use crate::package::Decoded;
use crate::support::parallel::{self, PIECE, Resources};

/// The new-data entry, already decoded.
pub struct NewDataSource<'a> {
    pub name: &'a str,
    pub reader: &'a mut (dyn Read + Send),
}

/// Like [`NewDataSource`], and may be decoded ahead already.
pub(super) struct Supply<'a> {
    pub name: String,
    pub decoded: Decoded<'a>,
}

impl<'a> Supply<'a> {
    pub fn of(NewDataSource { name, reader }: NewDataSource<'a>) -> Self {
        let (name, decoded) = (name.to_owned(), Decoded::Serial(reader));
        Self { name, decoded }
    }

    /// Lets `consume` take what the list needs, which other threads read ahead.
    pub fn decode(
        self,
        list: &TransferList,
        resources: Resources,
        consume: impl FnOnce(&mut NewData<'_>) -> Result<()>,
    ) -> Result<()> {
        let (name, needed) = (&self.name[..], list.new_bytes());
        let run = |reader: &mut dyn BufRead| {
            consume(&mut NewData {
                name,
                needed,
                reader,
                lent: 0,
                passed: 0,
                joined: [0; BLOCK as usize],
            })
        };
        match self.decoded {
            Decoded::Ahead(reader) => run(reader),
            Decoded::Serial(reader) => parallel::read_ahead(resources, reader, needed, |next| {
                let piece = io::Cursor::default();
                run(&mut ReadAhead { next, piece })
            }),
        }
    }
}

struct ReadAhead<'a> {
    next: &'a mut dyn FnMut(&mut Vec<u8>) -> io::Result<()>,
    piece: io::Cursor<Vec<u8>>,
}

impl BufRead for ReadAhead<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.piece.fill_buf()?.is_empty() {
            self.piece.set_position(0);
            (self.next)(self.piece.get_mut())?;
        }
        self.piece.fill_buf()
    }

    fn consume(&mut self, count: usize) {
        self.piece.consume(count);
    }
}

impl Read for ReadAhead<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?;
        self.piece.read(buffer)
    }
}

/// The new data, in whole blocks.
pub struct NewData<'a> {
    name: &'a str,
    needed: u64,
    reader: &'a mut dyn BufRead,
    /// The bytes that were last given from the reader's own buffer, and all that were given.
    lent: usize,
    passed: u64,
    /// For a block that the reader has in parts.
    joined: [u8; BLOCK as usize],
}

impl NewData<'_> {
    /// The next blocks: at least one, and at most `limit`.
    pub fn take(&mut self, limit: u64) -> Result<&[u8]> {
        let entry = || self.name.to_owned();
        let unreadable = |source| Error::Entry {
            entry: entry(),
            source,
        };
        self.reader.consume(std::mem::take(&mut self.lent));
        let ready = self.reader.fill_buf().map_err(unreadable)?.len();
        self.lent = (limit.min(ready.min(PIECE) as u64 / BLOCK) * BLOCK) as usize;
        if self.lent > 0 {
            self.passed += self.lent as u64;
            return Ok(&self.reader.fill_buf().map_err(unreadable)?[..self.lent]);
        }
        let count = parallel::fill(self.reader, &mut self.joined).map_err(unreadable)?;
        self.passed += count as u64;
        if count < self.joined.len() {
            return Err(Error::ShortNewData {
                entry: entry(),
                needed: self.needed,
                available: self.passed,
            });
        }
        Ok(&self.joined)
    }
}

#[test]
fn blocks_are_whole_however_the_reader_cuts_them() {
    let data = Vec::from_iter((0..10 * BLOCK + 7).map(|at| (at % 251) as u8));
    for capacity in [1, 4095, 4096, 10_000, 1 << 20] {
        let mut new_data = NewData {
            name: "new",
            needed: 11 * BLOCK,
            reader: &mut io::BufReader::with_capacity(capacity, &data[..]),
            lent: 0,
            passed: 0,
            joined: [0; BLOCK as usize],
        };
        let mut taken = Vec::new();
        let error = loop {
            match new_data.take(3) {
                Ok(blocks) => {
                    assert!([1, 2, 3].map(|count| count * 4096).contains(&blocks.len()));
                    taken.extend_from_slice(blocks);
                }
                Err(error) => break error,
            }
        };
        assert!(taken == data[..10 * 4096]);
        assert!(matches!(
            error,
            Error::ShortNewData {
                available: 40_967,
                ..
            }
        ));
    }
}
