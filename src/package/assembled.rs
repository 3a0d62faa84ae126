//! A package put together from loose files, for the PC tool. Nothing is copied.

use std::io;
use std::ops::Range;

use super::source::Source;
use super::{Entry, Method, Package};
use crate::device::{File, Storage};

/// The least local header that an entry's reader takes.
const HEADER: [u8; 30] = *b"PK\x03\x04\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0";

type ReadAt = Box<dyn Fn(&mut [u8], u64) -> io::Result<usize> + Send + Sync>;

pub(crate) struct LooseFile {
    /// As [`Entry::name`].
    pub name: Vec<u8>,
    pub size: u64,
    pub crc: u32,
    pub read_at: ReadAt,
}

impl LooseFile {
    pub fn empty(name: Vec<u8>) -> Self {
        Self {
            name,
            size: 0,
            crc: 0,
            read_at: Box::new(|_, _| Ok(0)),
        }
    }
}

/// An earlier package's bytes, and then each file behind a header.
struct Assembly {
    earlier: Option<Source>,
    /// With the offsets of their headers, in ascending order.
    files: Vec<(u64, ReadAt)>,
    size: u64,
}

impl Package {
    /// The files as stored entries, in place of those of the same names in `earlier`.
    pub(crate) fn assembled(
        earlier: Option<Self>,
        files: Vec<LooseFile>,
    ) -> crate::device::Result<Self> {
        let (earlier, entries) = earlier.map(|it| (it.source, it.entries)).unzip();
        let mut entries = entries.unwrap_or_default();
        let mut assembly = Assembly {
            size: earlier.as_ref().map_or(0, |source| source.size),
            files: Vec::new(),
            earlier,
        };
        for file in files {
            entries.push(Entry {
                name: file.name.into(),
                size: file.size,
                compressed_size: file.size,
                method: Method::Stored,
                offset: assembly.size,
                crc: file.crc,
                is_symlink: false,
                has_passed_check: true.into(),
            });
            assembly.files.push((assembly.size, file.read_at));
            assembly.size += HEADER.len() as u64 + file.size;
        }
        entries.sort_unstable_by(|a, b| a.name.cmp(&b.name).then(b.offset.cmp(&a.offset)));
        entries.dedup_by(|older, newer| older.name == newer.name);
        Ok(Self {
            source: Source::whole(File::new("the package", Box::new(assembly)))?,
            entries,
            is_sideloaded: false,
        })
    }
}

impl Storage for Assembly {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let after = self.files.partition_point(|&(start, _)| start <= offset);
        let Some((start, read_at)) = self.files[..after].last() else {
            let read = self
                .earlier
                .as_ref()
                .map(|it| it.read_up_to(buffer, offset));
            return read.unwrap_or(Ok(0)).map_err(|error| error.source);
        };
        let end = self.files.get(after).map_or(self.size, |&(next, _)| next);
        let count = end.saturating_sub(offset).min(buffer.len() as u64) as usize;
        match (offset - start).checked_sub(HEADER.len() as u64) {
            Some(within) => read_at(&mut buffer[..count], within),
            None => io::Read::read(&mut &HEADER[(offset - start) as usize..], buffer),
        }
    }

    fn write_at(&self, _data: &[u8], _offset: u64) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.size)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn discard(&self, _range: Range<u64>) -> io::Result<bool> {
        Ok(false)
    }
}
