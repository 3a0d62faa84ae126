//! A partition image, raw or in Android's sparse format, read by position.

use std::io;
use std::path::{Path, PathBuf};

use crate::device::{self, Access, File, Kind, Linux, Storage, System};
use crate::support::text::shown_path;

const MAGIC: u32 = 0xed26_ff3a;
const FILE_HEADER: usize = 28;
const CHUNK_HEADER: usize = 12;
/// One chunk for every other block of a 64 GiB image. The table then takes 256 MiB.
const MAX_CHUNKS: u32 = 1 << 23;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Device(#[from] device::Error),
    #[error("{} is not a file", shown_path(.0))]
    NotAFile(PathBuf),
    #[error("{} is a damaged sparse image: {fault}", shown_path(.path))]
    Sparse { path: PathBuf, fault: Fault },
}

/// What is wrong with a sparse image. Chunks count from 1.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("its version is {0}, not 1")]
    Version(u16),
    #[error("its headers have {0} and {1} bytes, and need {FILE_HEADER} and {CHUNK_HEADER}")]
    HeaderSizes(u16, u16),
    #[error("its block size is {0}")]
    BlockSize(u32),
    #[error("it has {0} chunks; the limit is {MAX_CHUNKS}")]
    ChunkCount(u32),
    #[error("it is cut short at byte {0}")]
    CutShort(u64),
    #[error("chunk {0} has the unknown type {1:#06x}")]
    ChunkType(u32, u16),
    #[error("chunk {chunk} has {found} bytes, not {expected}")]
    ChunkSize {
        chunk: u32,
        found: u32,
        expected: u64,
    },
    #[error("its chunks hold {found} blocks, not {stated}")]
    BlockCount { found: u64, stated: u32 },
}

#[derive(Clone, Copy, Debug)]
enum Content {
    /// At this offset of the file.
    Stored(u64),
    Repeated([u8; 4]),
}

/// Bytes `start..end` of the image.
#[derive(Clone, Copy, Debug)]
struct Chunk {
    start: u64,
    end: u64,
    content: Content,
}

/// Blocks that a sparse image leaves out read as zeros.
pub struct Image {
    file: File,
    /// In order, without gaps, and none empty.
    chunks: Vec<Chunk>,
    is_sparse: bool,
}

impl Image {
    /// Opens an image on this PC, for reading only.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        let (system, path): (&dyn System, _) = (&Linux, path.as_ref());
        match system.kind(path) {
            None | Some(Kind::File | Kind::BlockDevice) => {
                Self::new(system.open(path, Access::Read)?)
            }
            Some(_) => Err(Error::NotAFile(path.to_owned())),
        }
    }

    /// An image held in memory, as tests and fuzzers have it.
    pub fn from_bytes(bytes: Vec<u8>) -> Result<Self, Error> {
        Self::new(File::new("image", Box::new(InMemory(bytes))))
    }

    /// Checks every header of a sparse image. Its optional checksums are not compared.
    pub fn new(file: File) -> Result<Self, Error> {
        let mut magic = [0; 4];
        file.read_up_to(&mut magic, 0)?;
        let is_sparse = u32::from_le_bytes(magic) == MAGIC;
        let (start, end, content) = (0, file.size()?, Content::Stored(0));
        let mut chunks = if is_sparse {
            parse_sparse(&file, end)?
        } else {
            vec![Chunk {
                start,
                end,
                content,
            }]
        };
        chunks.retain(|chunk| chunk.start < chunk.end);
        Ok(Self {
            file,
            chunks,
            is_sparse,
        })
    }

    pub fn path(&self) -> &Path {
        self.file.path()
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
        let first = self.chunks.partition_point(|chunk| chunk.end <= offset);
        let mut filled = 0;
        for chunk in &self.chunks[first..] {
            let (at, rest) = (offset + filled as u64, &mut buffer[filled..]);
            if rest.is_empty() {
                break;
            }
            let count = (chunk.end - at).min(rest.len() as u64) as usize;
            let (part, within) = (&mut rest[..count], at - chunk.start);
            match chunk.content {
                Content::Stored(position) => self.file.read_at(part, position + within)?,
                Content::Repeated([0, 0, 0, 0]) => part.fill(0),
                Content::Repeated(mut word) => {
                    word.rotate_left((within % 4) as usize);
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

fn parse_sparse(file: &File, file_size: u64) -> Result<Vec<Chunk>, Error> {
    let damaged = |fault| Error::Sparse {
        path: file.path().to_owned(),
        fault,
    };
    let require = |holds: bool, fault| holds.then_some(()).ok_or_else(|| damaged(fault));
    let read = |buffer: &mut [u8], at| {
        let count = file.read_up_to(buffer, at)?;
        require(count == buffer.len(), Fault::CutShort(file_size))
    };
    let mut header = [0; FILE_HEADER];
    read(&mut header, 0)?;
    let [version, first_chunk, chunk_header] = [4, 8, 10].map(|at| u16_at(&header, at));
    let [block_size, stated, count] = [12, 16, 20].map(|at| u32_at(&header, at));
    require(version == 1, Fault::Version(version))?;
    // Some vendors' headers are longer than Android's.
    let fit = first_chunk as usize >= FILE_HEADER && chunk_header as usize >= CHUNK_HEADER;
    require(fit, Fault::HeaderSizes(first_chunk, chunk_header))?;
    let is_whole_words = block_size > 0 && block_size % 4 == 0;
    require(is_whole_words, Fault::BlockSize(block_size))?;
    require(count <= MAX_CHUNKS, Fault::ChunkCount(count))?;

    let (mut chunks, mut position, mut blocks) = (Vec::new(), u64::from(first_chunk), 0);
    for chunk in 1..=count {
        let mut header = [0; CHUNK_HEADER];
        read(&mut header, position)?;
        let (body, found) = (position + u64::from(chunk_header), u32_at(&header, 8));
        let length = u64::from(u32_at(&header, 4));
        let mut word = [0; 4];
        let (content, length, body_size) = match u16_at(&header, 0) {
            0xcac1 => (Content::Stored(body), length, length * block_size as u64),
            0xcac2 => {
                read(&mut word, body)?;
                (Content::Repeated(word), length, 4)
            }
            0xcac3 => (Content::Repeated(word), length, 0),
            // A checksum of what went before.
            0xcac4 => (Content::Repeated(word), 0, 4),
            other => return Err(damaged(Fault::ChunkType(chunk, other))),
        };
        let expected = body_size + u64::from(chunk_header);
        let fault = Fault::ChunkSize {
            chunk,
            found,
            expected,
        };
        require(u64::from(found) == expected, fault)?;
        position += expected;
        require(position <= file_size, Fault::CutShort(file_size))?;
        let found = blocks + length;
        require(found <= stated.into(), Fault::BlockCount { found, stated })?;
        chunks.push(Chunk {
            start: blocks * u64::from(block_size),
            end: found * u64::from(block_size),
            content,
        });
        blocks = found;
    }
    let found = blocks;
    require(found == stated.into(), Fault::BlockCount { found, stated })?;
    Ok(chunks)
}

fn u16_at(bytes: &[u8], at: usize) -> u16 {
    u16::from_le_bytes([bytes[at], bytes[at + 1]])
}

fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from(u16_at(bytes, at)) | u32::from(u16_at(bytes, at + 2)) << 16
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

    fn discard(&self, _range: std::ops::Range<u64>) -> io::Result<bool> {
        Ok(false)
    }
}
