//! Android's sparse format.

use super::{Chunk, Content, Error};
use crate::device::File;

const MAGIC: u32 = 0xed26_ff3a;
const FILE_HEADER: usize = 28;
const CHUNK_HEADER: usize = 12;
/// One chunk for every other block of a 64 GiB image. The table then takes 256 MiB.
const MAX_CHUNKS: u32 = 1 << 23;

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

pub fn is_sparse(file: &File) -> Result<bool, Error> {
    let mut magic = [0; 4];
    file.read_up_to(&mut magic, 0)?;
    Ok(u32::from_le_bytes(magic) == MAGIC)
}

/// `index` is the file's place among those of its image.
pub fn parse(file: &File, index: usize) -> Result<Vec<Chunk>, Error> {
    let file_size = file.size()?;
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
            0xcac1 => (
                Content::Stored(index, body),
                length,
                length * block_size as u64,
            ),
            0xcac2 => {
                read(&mut word, body)?;
                (Content::Repeated(word), length, 4)
            }
            0xcac3 => (Content::LeftOut, length, 0),
            // A checksum of what went before.
            0xcac4 => (Content::LeftOut, 0, 4),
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
