//! Makes patches: bsdiff, or imgdiff where undoing deflate gives a smaller one.

use std::io::Write;
use std::ops::Range;

use anyhow::{Result, ensure};
use flate2::Compression;
use flate2::write::DeflateEncoder;
use qbsdiff::{Bsdiff, ParallelScheme};

use super::deflate::{self, Stream};
use crate::patch::{self, Settings};

/// What a patch's line in the transfer list adds to the zip.
const COMMAND_COST: usize = 60;
/// Between two streams, this many bytes go in as they are.
const MAX_RAW_CHUNK: usize = 200;

pub struct Delta {
    /// Its command in a transfer list.
    pub command: &'static str,
    pub bytes: Vec<u8>,
}

/// The smallest patch, proven by applying it. None if sending `new` itself costs no more.
pub fn make(old: &[u8], new: &[u8]) -> Result<Option<Delta>> {
    if old.is_empty() {
        return Ok(None);
    }
    let is_right =
        |patch: &[u8]| patch::apply(old, patch, new.len() as u64).is_ok_and(|made| made == new);
    let plain = bsdiff(old, new)?;
    let (command, bytes) = match imgdiff(old, new)? {
        Some(bytes) if bytes.len() < plain.len() && is_right(&bytes) => ("imgdiff", bytes),
        _ => {
            ensure!(is_right(&plain), "the bsdiff library made a wrong patch");
            ("bsdiff", plain)
        }
    };
    let mut estimate = DeflateEncoder::new(Vec::new(), Compression::default());
    estimate.write_all(new)?;
    let is_worthwhile = bytes.len() + COMMAND_COST < estimate.finish()?.len();
    Ok(is_worthwhile.then_some(Delta { command, bytes }))
}

fn bsdiff(old: &[u8], new: &[u8]) -> Result<Vec<u8>> {
    let mut patch = Vec::new();
    // Its own threads would make the result depend on the number of cores.
    let differ = Bsdiff::new(old, new).parallel_scheme(ParallelScheme::Never);
    differ.compare(&mut patch)?;
    Ok(patch)
}

enum Chunk<'a> {
    Raw(&'a [u8]),
    Patched {
        source: Range<usize>,
        patch: Vec<u8>,
        /// The inflated sizes of source and target, and how to deflate the target again.
        deflate: Option<([usize; 2], Settings)>,
    },
}

/// None if no compressed file has changed.
fn imgdiff(old: &[u8], new: &[u8]) -> Result<Option<Vec<u8>>> {
    let new_streams = deflate::streams(new);
    if new_streams.is_empty() {
        return Ok(None);
    }
    let old_streams = deflate::streams(old);
    let (mut chunks, mut old_end, mut new_end) = (Vec::new(), 0, 0);
    for stream in &new_streams {
        let compressed = &new[stream.compressed.clone()];
        if let Some(earlier) = earlier_version(stream, &old_streams)
            && old[earlier.compressed.clone()] != *compressed
            && let Some(settings) = deflate::settings(&stream.inflated, compressed)
        {
            let gap = &new[new_end..stream.compressed.start];
            chunks.push(between_streams(
                old,
                old_end..earlier.compressed.start,
                gap,
            )?);
            chunks.push(Chunk::Patched {
                source: earlier.compressed.clone(),
                patch: bsdiff(&earlier.inflated, &stream.inflated)?,
                deflate: Some(([earlier, stream].map(|side| side.inflated.len()), settings)),
            });
            (old_end, new_end) = (earlier.compressed.end, stream.compressed.end);
        }
    }
    if chunks.is_empty() {
        return Ok(None);
    }
    chunks.push(between_streams(old, old_end..old.len(), &new[new_end..])?);
    Ok(Some(assemble(&chunks)))
}

/// The stream of the same name that is nearest in size, and then in place.
fn earlier_version<'a>(stream: &Stream, old: &'a [Stream]) -> Option<&'a Stream<'a>> {
    let namesakes = old.iter().filter(|earlier| earlier.name == stream.name);
    namesakes.min_by_key(|earlier| {
        let growth = earlier.inflated.len().abs_diff(stream.inflated.len());
        (
            growth,
            earlier.compressed.start.abs_diff(stream.compressed.start),
        )
    })
}

/// `counterpart` lies between the earlier versions of the streams on either side of `gap`.
fn between_streams<'a>(old: &[u8], counterpart: Range<usize>, gap: &'a [u8]) -> Result<Chunk<'a>> {
    if gap.len() <= MAX_RAW_CHUNK {
        return Ok(Chunk::Raw(gap));
    }
    // Sorting all of `old` is affordable for a large gap only, since there may be thousands.
    let source = if gap.len() >= old.len() / 32 {
        0..old.len()
    } else {
        let end = counterpart.end;
        end.saturating_sub(4 * gap.len())..end
    };
    Ok(Chunk::Patched {
        patch: bsdiff(&old[source.clone()], gap)?,
        source,
        deflate: None,
    })
}

impl Chunk<'_> {
    fn header(&self, patch_offset: usize) -> Vec<u8> {
        let (kind, fields, tail): (u32, _, _) = match self {
            Self::Raw(bytes) => (
                3,
                vec![],
                [&(bytes.len() as u32).to_le_bytes(), *bytes].concat(),
            ),
            Self::Patched {
                source, deflate, ..
            } => {
                let place = [source.start, source.len(), patch_offset];
                match deflate {
                    None => (0, place.to_vec(), vec![]),
                    Some((sizes, how)) => {
                        let how = [
                            how.level,
                            how.method,
                            how.window_bits,
                            how.memory_level,
                            how.strategy,
                        ];
                        (
                            2,
                            [&place[..], sizes].concat(),
                            how.map(i32::to_le_bytes).concat(),
                        )
                    }
                }
            }
        };
        let fields = fields
            .into_iter()
            .flat_map(|field| (field as u64).to_le_bytes());
        kind.to_le_bytes()
            .into_iter()
            .chain(fields)
            .chain(tail)
            .collect()
    }
}

fn assemble(chunks: &[Chunk]) -> Vec<u8> {
    let mut headers = [b"IMGDIFF2", &(chunks.len() as u32).to_le_bytes()[..]].concat();
    let start = headers.len()
        + chunks
            .iter()
            .map(|chunk| chunk.header(0).len())
            .sum::<usize>();
    let mut patches = Vec::new();
    for chunk in chunks {
        headers.extend(chunk.header(start + patches.len()));
        if let Chunk::Patched { patch, .. } = chunk {
            patches.extend(patch);
        }
    }
    [headers, patches].concat()
}
