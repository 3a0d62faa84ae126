//! Compresses new data on all cores, as independent pieces that join into one brotli stream.

use std::fs::File;
use std::io::Write;

use anyhow::{Result, ensure};
use brotli::enc::BrotliEncoderParams;

use super::{in_parts, read_blocks, resources};
use crate::blocks::{BLOCK, RangeSet};
use crate::host::image::Image;
use crate::host::terminal::progress_bar;
use crate::support::compression::index::{Index, TRAILER, header};
use crate::support::compression::piece::Piece;
use crate::support::parallel;
use crate::support::text::shown_path;

/// A phone holds one window for each piece that it is decoding.
const WINDOW_BITS: u8 = 22;
const PIECE_BLOCKS: u64 = (1 << WINDOW_BITS) / BLOCK - 1;

/// There is no index for a single piece.
pub fn write(image: &Image, blocks: &RangeSet, mut out: &File) -> Result<Option<Index>> {
    if blocks.blocks() <= PIECE_BLOCKS {
        out.write_all(&compress(&read_blocks(image, blocks)?, false)?)?;
        return Ok(None);
    }
    let label = format!("Compressing {}", shown_path(image.path()));
    let bar = progress_bar(label, blocks.blocks());
    let (mut crc, mut lengths) = (crc32fast::Hasher::new(), Vec::new());
    let mut write = |bytes: &[u8]| {
        crc.update(bytes);
        out.write_all(bytes)
    };
    write(&header(WINDOW_BITS))?;
    let jobs = in_parts(blocks, PIECE_BLOCKS).map(|part| (part.bytes(), part));
    let work = |part: RangeSet| {
        let piece = proven_piece(&read_blocks(image, &part)?);
        bar.inc(part.blocks());
        piece
    };
    parallel::ordered(resources(), jobs, work, |pieces| {
        for piece in pieces {
            let piece = piece?;
            write(&piece)?;
            lengths.push(piece.len() as u32);
        }
        anyhow::Ok(())
    })?;
    write(&[TRAILER])?;
    Ok(Some(Index {
        crc: crc.finalize(),
        window_bits: WINDOW_BITS,
        lengths,
    }))
}

/// A piece that was not independent would spoil the stream for every decoder.
fn proven_piece(data: &[u8]) -> Result<Vec<u8>> {
    let compressed = compress(data, true)?;
    let piece = Piece::default().decode(std::slice::from_ref(&compressed), WINDOW_BITS);
    let is_proven = piece.is_some_and(|it| it.decoded() == data);
    ensure!(is_proven, "the brotli library made a wrong piece");
    Ok(compressed)
}

fn compress(mut data: &[u8], is_piece: bool) -> Result<Vec<u8>> {
    let settings = BrotliEncoderParams {
        quality: 5,
        // Smaller windows would get a slower matcher.
        lgwin: (data.len().max(1).ilog2() + 1).clamp(17, WINDOW_BITS.into()) as i32,
        lgblock: 18,
        // This keeps the matcher's table within the CPU's cache: a fifth less time for 1% in size.
        size_hint: data.len().min(1 << 20),
        // This costs 0.1% in size, and both sides are quicker without it.
        disable_literal_context_modeling: 1,
        catable: is_piece,
        bare_stream: is_piece,
        ..Default::default()
    };
    let mut compressed = Vec::new();
    brotli::BrotliCompress(&mut data, &mut compressed, &settings)?;
    Ok(compressed)
}
