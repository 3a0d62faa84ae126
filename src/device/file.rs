//! An open file or block device, read and written by position.

use std::io::{self, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::{Context, Result};

/// What a [`Files`](super::Files) implementation returns for an open file.
pub trait Storage: Send + Sync {
    /// Returns the number of bytes read, which is 0 at the end.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    /// Writes all of `data`.
    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()>;
    fn size(&self) -> io::Result<u64>;
    /// Makes every earlier write and discard durable.
    fn sync(&self) -> io::Result<()>;
    /// Gives up the contents of a byte range. Returns false where that is not supported.
    fn discard(&self, range: Range<u64>) -> io::Result<bool>;

    /// A hint that what is cached and already written out will not be needed again.
    fn release_cached(&self) {}

    /// Makes later reads come from the medium. Call it after a sync.
    fn forget_cached(&self) -> io::Result<()> {
        Ok(())
    }

    /// For a partition, opened at `path`: a view whose reads come from the medium. Offsets, lengths
    /// and buffers must be aligned to 4096 bytes, but for the length of the device's last piece.
    fn uncached(&self, _path: &Path) -> Option<Box<dyn Storage>> {
        None
    }

    /// The smallest write that a block device takes without a penalty, if it states one.
    fn minimum_io_size(&self) -> Option<u32> {
        None
    }
}

/// A [`Storage`] that names its path in errors.
pub struct File {
    path: PathBuf,
    storage: Box<dyn Storage>,
}

impl File {
    pub fn new(path: impl Into<PathBuf>, storage: Box<dyn Storage>) -> Self {
        let path = path.into();
        Self { path, storage }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Fills as much of `buffer` as the file has, and returns how much that is.
    pub fn read_up_to(&self, buffer: &mut [u8], offset: u64) -> Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            let at = offset.saturating_add(filled as u64);
            let read = self.storage.read_at(&mut buffer[filled..], at);
            match read.context("read", &self.path)? {
                0 => break,
                count => filled += count,
            }
        }
        Ok(filled)
    }

    /// Fills all of `buffer`.
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        if self.read_up_to(buffer, offset)? == buffer.len() {
            return Ok(());
        }
        let end = offset.saturating_add(buffer.len() as u64);
        let problem = format!("it ends before byte {end}");
        Err(io::Error::new(io::ErrorKind::UnexpectedEof, problem)).context("read", &self.path)
    }

    pub fn write_at(&self, data: &[u8], offset: u64) -> Result<()> {
        let written = self.storage.write_at(data, offset);
        written.context("write", &self.path)
    }

    /// Writes zeros over a byte range.
    pub fn zero(&self, range: Range<u64>) -> Result<()> {
        const STEP: u64 = 1 << 20;
        let zeros = vec![0; range.end.saturating_sub(range.start).min(STEP) as usize];
        for at in range.clone().step_by(STEP as usize) {
            self.write_at(&zeros[..(range.end - at).min(STEP) as usize], at)?;
        }
        Ok(())
    }

    pub fn size(&self) -> Result<u64> {
        self.storage.size().context("measure", &self.path)
    }

    /// See [`Storage::sync`].
    pub fn sync(&self) -> Result<()> {
        let synced = self.storage.sync();
        if synced.is_err() {
            // Linux keeps pages that it failed to write, and a rerun would take them for done.
            let _ = self.storage.forget_cached();
        }
        synced.context("sync", &self.path)
    }

    /// See [`Storage::discard`].
    pub fn discard(&self, range: Range<u64>) -> Result<bool> {
        let discarded = self.storage.discard(range);
        discarded.context("discard blocks of", &self.path)
    }

    /// A sync for data that will not be read again, which frees the memory that held it.
    pub fn sync_and_release(&self) -> Result<()> {
        self.sync().map(|()| self.storage.release_cached())
    }

    /// See [`Storage::forget_cached`].
    pub fn forget_cached(&self) -> Result<()> {
        let forgotten = self.storage.forget_cached();
        forgotten.context("drop the cached copy of", &self.path)
    }

    /// See [`Storage::uncached`].
    pub(super) fn uncached(&self) -> Option<File> {
        Some(Self::new(&self.path, self.storage.uncached(&self.path)?))
    }

    /// See [`Storage::minimum_io_size`].
    pub fn minimum_io_size(&self) -> Option<u32> {
        self.storage.minimum_io_size()
    }

    /// Reads the file from its start.
    pub fn into_reader(self) -> Reader {
        Reader {
            file: self,
            offset: 0,
        }
    }
}

/// A [`File`] as a stream. Its errors wrap a [`super::Error`].
pub struct Reader {
    file: File,
    offset: u64,
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.file.read_up_to(buffer, self.offset);
        let count = read.map_err(io::Error::other)?;
        self.offset += count as u64;
        Ok(count)
    }
}
