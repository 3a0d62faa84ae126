//! An entry's contents, decoded as the end of its name says, and on all cores if it has an index.

#[cfg(all(test, feature = "host"))]
mod tests;

use std::io::{self, BufRead, BufReader, Read};

use super::{Entry, EntryReader, Package, Result};
use crate::support::compression;
use crate::support::compression::index::{self, Index};
use crate::support::compression::pieces::{Pieces, Stop};
use crate::support::parallel::Resources;
use crate::support::text::shown;

const SERIAL_BUFFER: usize = 256 << 10;

/// An entry's contents.
pub(crate) enum Decoded<'a> {
    /// Reading does the decoding.
    Serial(&'a mut (dyn Read + Send)),
    /// Other threads decode ahead, and their buffers can be used as they are.
    Ahead(&'a mut (dyn BufRead + Send)),
}

impl Package {
    /// Lends `consume` the decoded entry, which it need not read to the end.
    ///
    /// Also gives the reader of the encoded bytes, whose `finish` makes sure of the CRC.
    pub(crate) fn decode<'a, T>(
        &'a self,
        entry: &'a Entry,
        resources: Resources,
        consume: impl FnOnce(&mut (dyn Read + Send)) -> T,
    ) -> Result<(T, EntryReader<'a>)> {
        self.decode_lending(entry, resources, |decoded| match decoded {
            Decoded::Serial(reader) => consume(reader),
            Decoded::Ahead(reader) => consume(reader),
        })
    }

    /// [`Self::decode`], for a caller that can do without a copy.
    pub(crate) fn decode_lending<'a, T>(
        &'a self,
        entry: &'a Entry,
        resources: Resources,
        consume: impl FnOnce(Decoded<'_>) -> T,
    ) -> Result<(T, EntryReader<'a>)> {
        let index = self.index_of(entry);
        let mut encoded = self.reader(entry)?;
        let Some(pieces) = index.and_then(|index| Pieces::new(index, resources)) else {
            let result = consume(Decoded::Serial(&mut compression::by_name(
                &entry.name,
                &mut encoded,
            )));
            return Ok((result, encoded));
        };
        let mut spare = self.reader(entry)?;
        let mut indexed = Indexed {
            entry,
            pieces: Some(pieces),
            encoded: &mut encoded,
            serial: BufReader::with_capacity(
                SERIAL_BUFFER,
                compression::by_name(&entry.name, &mut spare),
            ),
            given: 0,
        };
        let result = consume(Decoded::Ahead(&mut indexed));
        let has_fallen_back = indexed.pieces.is_none();
        drop(indexed);
        Ok((result, if has_fallen_back { spare } else { encoded }))
    }

    /// An index that claims to be for this very stream.
    fn index_of(&self, stream: &Entry) -> Option<Index> {
        let name = [&stream.name, index::ENDING.as_bytes()].concat();
        let entry = self.entry(&name).ok();
        let entry = entry.filter(|_| stream.name.ends_with(b".br"))?;
        let text = self.read(entry, index::MAX_SIZE).ok();
        let index = text.and_then(|text| Index::parse(&text));
        let index = index.filter(|it| (it.crc, it.stream_size()) == (stream.crc, stream.size));
        if index.is_none() {
            log::info!("{} is stale or unreadable, and is not used", shown(&name));
        }
        index
    }
}

struct Indexed<'a> {
    entry: &'a Entry,
    /// None once the index has proved wrong.
    pieces: Option<Pieces>,
    encoded: &'a mut (dyn Read + Send),
    /// Starts from the beginning, since a piece that is not independent needs all that came before.
    serial: BufReader<Box<dyn Read + Send + 'a>>,
    /// The bytes that the pieces gave, and that `serial` has yet to pass over.
    given: u64,
}

impl BufRead for Indexed<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if let Some(Err(stop)) = self.pieces.as_mut().map(|it| it.refill(self.encoded)) {
            self.pieces = None;
            if let Stop::Unreadable(error) = stop {
                return Err(error);
            }
            let (name, given) = (shown(&self.entry.name), self.given);
            log::warn!("{name} does not fit its index after {given} bytes, so one core decodes it");
        }
        if let Some(pieces) = &self.pieces {
            return Ok(pieces.ready());
        }
        while self.given > 0 {
            let passed = self.given.min(self.serial.fill_buf()?.len() as u64);
            if passed == 0 {
                return Ok(&[]);
            }
            self.serial.consume(passed as usize);
            self.given -= passed;
        }
        self.serial.fill_buf()
    }

    fn consume(&mut self, count: usize) {
        match &mut self.pieces {
            Some(pieces) => {
                pieces.consume(count);
                self.given += count as u64;
            }
            None => self.serial.consume(count),
        }
    }
}

impl Read for Indexed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}
