//! A partition image, raw or in Android's sparse format, read by position.

mod joined;
mod sparse;

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use joined::chunk_name;
pub use sparse::Fault;

use crate::device::{self, Access, File, Kind, Linux, Storage, System};
use crate::support::text::shown_path;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Device(#[from] device::Error),
    #[error("{} is not a file", shown_path(.0))]
    NotAFile(PathBuf),
    #[error("{} is a damaged sparse image: {fault}", shown_path(.path))]
    Sparse { path: PathBuf, fault: Fault },
}

#[derive(Clone, Copy, Debug)]
enum Content {
    /// In the file with this index, at this offset.
    Stored(usize, u64),
    Repeated([u8; 4]),
    LeftOut,
}

/// Bytes `start..end` of the image.
#[derive(Clone, Copy, Debug)]
struct Chunk {
    start: u64,
    end: u64,
    content: Content,
}

impl Chunk {
    /// What it has of `range`, which it must reach.
    fn within(self, range: &Range<u64>) -> Self {
        let (start, end) = (self.start.max(range.start), self.end.min(range.end));
        let mut content = self.content;
        match &mut content {
            Content::Stored(_, position) => *position += start - self.start,
            Content::Repeated(word) => word.rotate_left(((start - self.start) % 4) as usize),
            Content::LeftOut => {}
        }
        Self {
            start,
            end,
            content,
        }
    }
}

/// Blocks that a sparse image leaves out read as zeros.
#[derive(Clone)]
pub struct Image {
    files: Arc<Vec<File>>,
    path: PathBuf,
    /// In order, without gaps, and none empty.
    chunks: Vec<Chunk>,
    is_sparse: bool,
}

impl Image {
    /// Opens an image on this PC, for reading only.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::new(open_file(path.as_ref())?)
    }

    /// An image held in memory, as tests and fuzzers have it.
    pub fn from_bytes(bytes: Vec<u8>) -> Result<Self, Error> {
        Self::new(File::new("image", Box::new(InMemory(bytes))))
    }

    /// Checks every header of a sparse image. Its optional checksums are not compared.
    pub fn new(file: File) -> Result<Self, Error> {
        let is_sparse = sparse::is_sparse(&file)?;
        let mut chunks = if is_sparse {
            sparse::parse(&file, 0)?
        } else {
            let (start, end, content) = (0, file.size()?, Content::Stored(0, 0));
            vec![Chunk {
                start,
                end,
                content,
            }]
        };
        chunks.retain(|chunk| chunk.start < chunk.end);
        Ok(Self {
            path: file.path().to_owned(),
            files: Arc::new(vec![file]),
            chunks,
            is_sparse,
        })
    }

    /// These stretches of it, one after another, as an image that messages call `path`.
    ///
    /// What lies beyond its end reads as zeros.
    pub(crate) fn part(&self, path: PathBuf, ranges: impl IntoIterator<Item = Range<u64>>) -> Self {
        let (mut chunks, mut size) = (Vec::new(), 0);
        for range in ranges {
            let beyond = Chunk {
                start: self.size().max(range.start),
                end: range.end,
                content: Content::LeftOut,
            };
            for chunk in self
                .chunks_within(range)
                .chain([beyond])
                .filter(|chunk| chunk.start < chunk.end)
            {
                let start = size;
                size += chunk.end - chunk.start;
                chunks.push(Chunk {
                    start,
                    end: size,
                    ..chunk
                });
            }
        }
        Self {
            files: self.files.clone(),
            path,
            chunks,
            is_sparse: self.is_sparse,
        }
    }

    fn chunks_within(&self, range: Range<u64>) -> impl Iterator<Item = Chunk> {
        let first = self
            .chunks
            .partition_point(|chunk| chunk.end <= range.start);
        let after = self.chunks.partition_point(|chunk| chunk.start < range.end);
        self.chunks[first..after.max(first)]
            .iter()
            .map(move |chunk| chunk.within(&range))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn is_sparse(&self) -> bool {
        self.is_sparse
    }

    /// The size in bytes of what the image stands for.
    pub fn size(&self) -> u64 {
        self.chunks.last().map_or(0, |chunk| chunk.end)
    }

    /// Fills as much of `buffer` as the image has, and returns how much that is.
    pub fn read_up_to(&self, buffer: &mut [u8], offset: u64) -> device::Result<usize> {
        let mut filled = 0;
        for chunk in self.chunks_within(offset..offset.saturating_add(buffer.len() as u64)) {
            let count = (chunk.end - chunk.start) as usize;
            let part = &mut buffer[filled..][..count];
            match chunk.content {
                Content::Stored(file, position) => self.files[file].read_at(part, position)?,
                Content::LeftOut | Content::Repeated([0, 0, 0, 0]) => part.fill(0),
                Content::Repeated(word) => {
                    for piece in part.chunks_mut(4) {
                        piece.copy_from_slice(&word[..piece.len()]);
                    }
                }
            }
            filled += count;
        }
        Ok(filled)
    }

    /// Fills all of `buffer`.
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> device::Result<()> {
        if self.read_up_to(buffer, offset)? == buffer.len() {
            return Ok(());
        }
        let end = offset.saturating_add(buffer.len() as u64);
        let problem = format!("it ends before byte {end}");
        Err(device::Error {
            action: "read",
            path: self.path().to_owned(),
            source: io::Error::new(io::ErrorKind::UnexpectedEof, problem),
        })
    }
}

/// Opens a file or a block device on this PC, for reading only.
pub(crate) fn open_file(path: &Path) -> Result<File, Error> {
    let system: &dyn System = &Linux;
    match system.kind(path) {
        None | Some(Kind::File | Kind::BlockDevice) => Ok(system.open(path, Access::Read)?),
        Some(_) => Err(Error::NotAFile(path.to_owned())),
    }
}

struct InMemory(Vec<u8>);

impl Storage for InMemory {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let start = offset.min(self.0.len() as u64) as usize;
        io::Read::read(&mut &self.0[start..], buffer)
    }

    fn write_at(&self, _data: &[u8], _offset: u64) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.0.len() as u64)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn discard(&self, _range: Range<u64>) -> io::Result<bool> {
        Ok(false)
    }
}
