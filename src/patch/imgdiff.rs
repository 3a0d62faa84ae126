//! IMGDIFF2: bsdiff patches to the chunks of a file, some of them taken with their deflate undone.

use flate2::{Decompress, FlushDecompress, Status};

use super::bzip2::Options;
use super::zlib::{Deflater, Settings};
use super::{Error, Result, Sink, bsdiff, take, within_limit};
use crate::support::memory;

pub const MAGIC: &[u8] = b"IMGDIFF2";

const NORMAL: u32 = 0;
const DEFLATE: u32 = 2;
const RAW: u32 = 3;

fn word(input: &mut &[u8]) -> Result<u32> {
    take(input).map(u32::from_le_bytes)
}

fn long(input: &mut &[u8]) -> Result<u64> {
    take(input).map(u64::from_le_bytes)
}

/// `chunks` is the part of `patch` after the magic.
pub fn apply(
    source: &[u8],
    patch: &[u8],
    mut chunks: &[u8],
    options: Options,
    sink: Sink<'_>,
) -> Result<()> {
    let input = &mut chunks;
    for _ in 0..word(input)? {
        match word(input)? {
            NORMAL => {
                let (source, patch) = locate(input, source, patch, options)?;
                patch.apply(source, sink)?;
            }
            DEFLATE => {
                let (source, patch) = locate(input, source, patch, options)?;
                let source = inflate(source, within_limit(long(input)?)?)?;
                let patch = patch.expecting(within_limit(long(input)?)?)?;
                let mut deflater = Deflater::new(settings(input)?)?;
                patch.apply(&source, &mut |piece| deflater.add(piece, sink))?;
                deflater.finish(sink)?;
            }
            RAW => {
                let length = word(input)? as usize;
                sink(
                    input
                        .split_off(..length)
                        .ok_or(Error::Damaged("a raw chunk is cut short"))?,
                )?;
            }
            _ => return Err(Error::Damaged("it has a chunk of an unknown type")),
        }
    }
    Ok(())
}

/// Reads where a chunk's source and its own patch are.
fn locate<'s, 'p>(
    input: &mut &[u8],
    source: &'s [u8],
    patch: &'p [u8],
    options: Options,
) -> Result<(&'s [u8], bsdiff::Patch<'p>)> {
    let mut index = || Ok::<_, Error>(usize::try_from(long(input)?).unwrap_or(usize::MAX));
    let (start, length, offset) = (index()?, index()?, index()?);
    let source = source.get(start..).and_then(|rest| rest.get(..length));
    let source = source.ok_or(Error::Damaged("a chunk lies outside the source"))?;
    let patch = patch
        .get(offset..)
        .ok_or(Error::Damaged("a chunk lies outside the patch"))?;
    Ok((
        source,
        bsdiff::Patch::parse(patch, options, bsdiff::Kept::default())?,
    ))
}

fn settings(input: &mut &[u8]) -> Result<Settings> {
    let mut next = || take(input).map(i32::from_le_bytes);
    Ok(Settings {
        level: next()?,
        method: next()?,
        window_bits: next()?,
        memory_level: next()?,
        strategy: next()?,
    })
}

fn inflate(compressed: &[u8], size: u64) -> Result<Vec<u8>> {
    const BEST_RATIO: u64 = 1032;
    let mismatch = Error::Damaged("a source chunk does not inflate to its stated size");
    if size > compressed.len() as u64 * BEST_RATIO {
        return Err(mismatch);
    }
    // One byte more shows a stream that is longer than stated.
    let mut data = memory::zeroed(size + 1)?;
    let mut inflater = Decompress::new(false);
    match inflater.decompress(compressed, &mut data, FlushDecompress::Finish) {
        Ok(Status::StreamEnd) if inflater.total_out() == size => data.truncate(size as usize),
        _ => return Err(mismatch),
    }
    Ok(data)
}
