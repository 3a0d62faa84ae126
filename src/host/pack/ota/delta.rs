//! Makes patches: bsdiff, or imgdiff where undoing deflate gives a smaller one.

use std::collections::HashSet;
use std::ops::Range;

use anyhow::{Result, ensure};

use super::bsdiff::{self, Finder, Format, common_length};
use super::deflate::{self, Stream};
use crate::patch::{self, Settings};

/// What a patch's line in the transfer list adds to the zip.
const COMMAND_COST: usize = 60;
/// What a deflate chunk adds beside its patch: its header, and one more chunk between streams.
const CHUNK_COST: usize = 150;
/// Between two streams, this many bytes go in as they are without a try at a patch.
const MAX_RAW_CHUNK: usize = 90;

pub struct Delta {
    /// Its command in a transfer list.
    pub command: &'static str,
    pub bytes: Vec<u8>,
}

/// A patch, proven by applying it. None if sending `new` itself costs no more.
pub fn make(old: &[u8], new: &[u8], format: Format) -> Result<Option<Delta>> {
    if old.is_empty() {
        return Ok(None);
    }
    let is_right =
        |patch: &[u8]| patch::apply(old, patch, new.len() as u64).is_ok_and(|made| made == new);
    let finder = Finder::new(old);
    let (command, bytes) = match imgdiff(&finder, new, format)? {
        Some(bytes) if is_right(&bytes) => ("imgdiff", bytes),
        _ => {
            let bytes = bsdiff::whole(&finder, new, format)?;
            ensure!(is_right(&bytes), "a patch came out wrong");
            ("bsdiff", bytes)
        }
    };
    // A patch must be clearly smaller, since it needs its source read, and perhaps stashed.
    let cost = bytes.len() + bytes.len() / 32 + COMMAND_COST;
    // The estimate takes longer than the patch, and little data compresses this well.
    let is_worthwhile = cost < new.len() / 16 || cost < bsdiff::as_brotli(new)?.len();
    Ok(is_worthwhile.then_some(Delta { command, bytes }))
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

/// None if no compressed file is better patched inside.
fn imgdiff(finder: &Finder, new: &[u8], format: Format) -> Result<Option<Vec<u8>>> {
    let new_streams = deflate::streams(new);
    if new_streams.is_empty() {
        return Ok(None);
    }
    let (old, old_streams) = (finder.old, deflate::streams(finder.old));
    let unchanged: HashSet<_> = old_streams
        .iter()
        .map(|it| &old[it.compressed.clone()])
        .collect();
    let (mut chunks, mut end) = (Vec::new(), 0);
    for stream in &new_streams {
        let Some(earlier) = earlier_version(stream, &old_streams) else {
            continue;
        };
        let compressed = &new[stream.compressed.clone()];
        // After its first difference, deflated data is mostly all different.
        let changed =
            compressed.len() - common_length(compressed, &old[earlier.compressed.clone()]);
        if changed > CHUNK_COST
            && !unchanged.contains(compressed)
            && let Some(settings) = deflate::settings(&stream.inflated, compressed)
            && let patch = bsdiff::whole(&Finder::new(&earlier.inflated), &stream.inflated, format)?
            && patch.len() + CHUNK_COST < changed
        {
            chunks.push(between_streams(
                finder,
                &new[end..stream.compressed.start],
                format,
            )?);
            chunks.push(Chunk::Patched {
                source: earlier.compressed.clone(),
                patch,
                deflate: Some(([earlier, stream].map(|side| side.inflated.len()), settings)),
            });
            end = stream.compressed.end;
        }
    }
    if chunks.is_empty() {
        return Ok(None);
    }
    chunks.push(between_streams(finder, &new[end..], format)?);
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

fn between_streams<'a>(finder: &Finder, gap: &'a [u8], format: Format) -> Result<Chunk<'a>> {
    let raw = Chunk::Raw(gap);
    if gap.len() <= MAX_RAW_CHUNK {
        return Ok(raw);
    }
    let (source, patch) = bsdiff::partial(finder, gap, format)?;
    let patched = Chunk::Patched {
        source,
        patch,
        deflate: None,
    };
    Ok(std::cmp::min_by_key(raw, patched, Chunk::size))
}

impl Chunk<'_> {
    fn size(&self) -> usize {
        match self {
            Self::Raw(_) => self.header(0).len(),
            Self::Patched { patch, .. } => self.header(0).len() + patch.len(),
        }
    }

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
