//! An entry's contents, decoded as the end of its name says, and on all cores if it has an index.

#[cfg(all(test, feature = "host"))]
mod tests;

use std::io::{self, Read};

use super::{Entry, EntryReader, Package, Result};
use crate::support::compression;
use crate::support::compression::index::{self, Index};
use crate::support::compression::pieces::{Pieces, Stop};
use crate::support::parallel::Resources;
use crate::support::text::shown;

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
        let index = self.index_of(entry);
        let mut encoded = self.reader(entry)?;
        let Some(pieces) = index.and_then(|index| Pieces::new(index, resources)) else {
            let result = consume(&mut compression::by_name(&entry.name, &mut encoded));
            return Ok((result, encoded));
        };
        let mut spare = self.reader(entry)?;
        let mut indexed = Indexed {
            entry,
            pieces: Some(pieces),
            encoded: &mut encoded,
            serial: compression::by_name(&entry.name, &mut spare),
            given: 0,
        };
        let result = consume(&mut indexed);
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
    serial: Box<dyn Read + Send + 'a>,
    given: u64,
}

impl Read for Indexed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if let Some(pieces) = &mut self.pieces {
            let read = pieces.read(self.encoded, buffer);
            if let Ok(count) = read {
                self.given += count as u64;
                return Ok(count);
            }
            self.pieces = None;
            if let Err(Stop::Unreadable(error)) = read {
                return Err(error);
            }
            let (name, given) = (shown(&self.entry.name), self.given);
            log::warn!("{name} does not fit its index after {given} bytes, so one core decodes it");
        }
        while self.given > 0 {
            let count = self.given.min(buffer.len() as u64) as usize;
            match self.serial.read(&mut buffer[..count])? {
                0 => return Ok(0),
                passed => self.given -= passed as u64,
            }
        }
        self.serial.read(buffer)
    }
}
