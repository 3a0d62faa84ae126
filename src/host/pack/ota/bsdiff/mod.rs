//! Writes BSDIFF40 and BSDF2 patches.

mod align;
mod finder;
mod prices;

use std::io::Write;
use std::ops::Range;

use anyhow::Result;
use brotli::enc::BrotliEncoderParams;
use bzip2::write::BzEncoder;

use align::Cover;
pub use finder::{Finder, common_length};

const BZIP2: u8 = 1;
const BROTLI: u8 = 2;
/// Higher ones are several times slower, and gain under one part in a hundred.
const BROTLI_QUALITY: i32 = 5;
/// Below this size, bzip2's tables outweigh what it saves.
const TINY_STREAM: usize = 512;
/// Above this size, bzip2 beats even brotli's slowest search on differences.
const MANY_DIFFERENCES: usize = 65536;
/// bzip2's blocks, in 100 kB. Differences change their nature along a program, and gain from small ones.
const DIFFERENCE_BLOCKS: usize = 2;
const OTHER_BLOCKS: usize = 9;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    /// bzip2 throughout, which every updater reads.
    Bsdiff40,
    /// Each stream as bzip2 or brotli, whichever is smaller. Stock reads it since Android 9.
    Bsdf2,
}

/// A patch for all of the finder's old data.
pub fn whole(finder: &Finder, new: &[u8], format: Format) -> Result<Vec<u8>> {
    write(finder.old, new, &align::covers(finder, new), format)
}

/// A patch for only that part of the old data which it needs, which mostly spares it a command.
pub fn partial(finder: &Finder, new: &[u8], format: Format) -> Result<(Range<usize>, Vec<u8>)> {
    let mut covers = align::covers(finder, new);
    let start = covers.iter().map(|it| it.old_start).min().unwrap_or(0);
    covers.iter_mut().for_each(|cover| cover.old_start -= start);
    let patch = write(&finder.old[start..], new, &covers, format)?;
    Ok((start..finder.old.len(), patch))
}

/// Numbers are a sign bit and a magnitude.
fn number(value: i64) -> [u8; 8] {
    (value.unsigned_abs() | u64::from(value < 0) << 63).to_le_bytes()
}

fn write(old: &[u8], new: &[u8], covers: &[Cover], format: Format) -> Result<Vec<u8>> {
    let (mut control, mut extra) = (Vec::new(), Vec::new());
    let mut differences = Vec::with_capacity(new.len());
    // A patch starts with differences, at the start of both sides.
    let starts_so = covers
        .first()
        .is_some_and(|it| (it.new.start, it.old_start) == (0, 0));
    let opening = (!starts_so).then_some(&Cover {
        new: 0..0,
        old_start: 0,
    });
    let mut covers = opening.into_iter().chain(covers).peekable();
    while let Some(cover) = covers.next() {
        let old_end = cover.old_start + cover.new.len();
        let (next_new, next_old) = covers
            .peek()
            .map_or((new.len(), old_end), |it| (it.new.start, it.old_start));
        let pairs = new[cover.new.clone()]
            .iter()
            .zip(&old[cover.old_start..old_end]);
        differences.extend(pairs.map(|(new, old)| new.wrapping_sub(*old)));
        extra.extend(&new[cover.new.end..next_new]);
        let lengths = [cover.new.len(), next_new - cover.new.end];
        control.extend(lengths.map(|length| number(length as i64)).as_flattened());
        control.extend(number(next_old as i64 - old_end as i64));
    }
    let allows_brotli = format == Format::Bsdf2;
    let are_few = differences.len() <= MANY_DIFFERENCES;
    let streams = [
        compress(&control, OTHER_BLOCKS, allows_brotli)?,
        compress(&differences, DIFFERENCE_BLOCKS, allows_brotli && are_few)?,
        compress(&extra, OTHER_BLOCKS, allows_brotli)?,
    ];
    let mut patch = match streams.each_ref().map(|(kind, _)| *kind) {
        [BZIP2, BZIP2, BZIP2] => b"BSDIFF40".to_vec(),
        kinds => [&b"BSDF2"[..], &kinds].concat(),
    };
    let sizes = [streams[0].1.len(), streams[1].1.len(), new.len()];
    patch.extend(sizes.map(|size| number(size as i64)).as_flattened());
    patch.extend(streams.iter().flat_map(|(_, bytes)| bytes));
    Ok(patch)
}

/// The kind of compression that is smaller, and its bytes.
fn compress(data: &[u8], blocks: usize, allows_brotli: bool) -> Result<(u8, Vec<u8>)> {
    if !allows_brotli {
        return Ok((BZIP2, as_bzip2(data, blocks)?));
    }
    let brotli = (BROTLI, as_brotli(data)?);
    if data.len() < TINY_STREAM {
        return Ok(brotli);
    }
    let bzip2 = (BZIP2, as_bzip2(data, blocks)?);
    Ok(std::cmp::min_by_key(brotli, bzip2, |(_, bytes)| {
        bytes.len()
    }))
}

fn as_bzip2(data: &[u8], blocks: usize) -> Result<Vec<u8>> {
    // The phone must find memory for a whole block, however little is in it.
    let level = blocks.min(data.len() / 90_000 + 1) as u32;
    let mut encoder = BzEncoder::new(Vec::new(), bzip2::Compression::new(level));
    encoder.write_all(data)?;
    Ok(encoder.finish()?)
}

pub fn as_brotli(mut data: &[u8]) -> Result<Vec<u8>> {
    let settings = BrotliEncoderParams {
        quality: BROTLI_QUALITY,
        lgwin: (data.len().max(1).ilog2() + 1).clamp(10, 20) as i32,
        size_hint: data.len(),
        ..Default::default()
    };
    let mut compressed = Vec::new();
    brotli::BrotliCompress(&mut data, &mut compressed, &settings)?;
    Ok(compressed)
}
