//! Entries as the zip stores them, for copying into another zip.

use super::{Entry, Package, Result, reader};
use crate::device;

const PIECE: u64 = 256 << 10;

impl Entry {
    pub(crate) fn crc(&self) -> u32 {
        self.crc
    }
}

impl Package {
    /// Hands on an entry's bytes without inflating or checking them.
    pub(crate) fn copy_as_stored(
        &self,
        entry: &Entry,
        sink: &mut dyn FnMut(&[u8]) -> device::Result<()>,
    ) -> Result<()> {
        let start = reader::data_start(&self.source, entry)?;
        let mut buffer = vec![0; entry.compressed_size.min(PIECE) as usize];
        for done in (0..entry.compressed_size).step_by(PIECE as usize) {
            let piece = &mut buffer[..(entry.compressed_size - done).min(PIECE) as usize];
            self.source.read_up_to(piece, start + done)?;
            sink(piece)?;
        }
        Ok(())
    }
}
