//! Finds the compressed files inside zips and gzips, for patches that look through the compression.

use std::io::Read;
use std::ops::Range;

use flate2::bufread::DeflateDecoder;
use memchr::memmem;

use crate::patch::{Deflater, Settings};

const ZIP_HEADER: &[u8] = b"PK\x03\x04";
const GZIP_HEADER: &[u8] = b"\x1f\x8b\x08";
/// The most bytes that one side of a patch inflates to, in all. The device holds a chunk in memory.
const MAX_INFLATED: u64 = 48 << 20;
/// A shorter stream would not repay its chunk's headers.
const MIN_COMPRESSED: usize = 256;

pub struct Stream<'a> {
    /// Its name in a zip. Empty for a gzip.
    pub name: &'a [u8],
    pub compressed: Range<usize>,
    pub inflated: Vec<u8>,
}

fn length_at(bytes: &[u8], at: usize) -> Option<usize> {
    Some(u16::from_le_bytes(*bytes.get(at..)?.first_chunk()?).into())
}

fn entry_name(header: &[u8]) -> Option<&[u8]> {
    header.get(30..30 + length_at(header, 26)?)
}

/// The names in the zip headers that lie in `data`.
pub fn entry_names(data: &[u8]) -> impl Iterator<Item = &[u8]> {
    memmem::find_iter(data, ZIP_HEADER).filter_map(|start| entry_name(&data[start..]))
}

/// The name in a zip or gzip header, and the header's length, if deflated data follows it.
fn parse_header(header: &[u8]) -> Option<(&[u8], usize)> {
    const DEFLATED: usize = 8;
    if header.starts_with(ZIP_HEADER) {
        let name = entry_name(header)?;
        let length = 30 + name.len() + length_at(header, 28)?;
        return (length_at(header, 8)? == DEFLATED).then_some((name, length));
    }
    let flags = *header.get(3)?;
    let [checksum, extra, name, comment] = [2, 4, 8, 16].map(|bit| flags & bit != 0);
    let mut length = if extra {
        12 + length_at(header, 10)?
    } else {
        10
    };
    for _ in 0..u8::from(name) + u8::from(comment) {
        length += memchr::memchr(0, header.get(length..)?)? + 1;
    }
    Some((b"", length + 2 * usize::from(checksum)))
}

/// The whole streams in `data`, in order and without overlap.
pub fn streams(data: &[u8]) -> Vec<Stream<'_>> {
    let headers = memmem::find_iter(data, ZIP_HEADER).chain(memmem::find_iter(data, GZIP_HEADER));
    let mut headers = Vec::from_iter(headers);
    headers.sort_unstable();
    let (mut found, mut end, mut room) = (Vec::new(), 0, MAX_INFLATED);
    for header in headers {
        if header >= end
            && room > 0
            && let Some((name, length)) = parse_header(&data[header..])
            && let Some(rest) = data.get(header + length..)
        {
            let (mut decoder, mut inflated) = (DeflateDecoder::new(rest), Vec::new());
            let is_read = (&mut decoder).take(room).read_to_end(&mut inflated).is_ok();
            let compressed = header + length..header + length + decoder.total_in() as usize;
            room -= inflated.len() as u64;
            // A stream that runs to the very end may have been cut there.
            let is_whole = is_read && room > 0 && compressed.end < data.len();
            if is_whole && compressed.len() >= MIN_COMPRESSED {
                end = compressed.end;
                found.push(Stream {
                    name,
                    compressed,
                    inflated,
                });
            }
        }
    }
    found
}

/// The usual zlib settings that give exactly `compressed`, if any do.
pub fn settings(inflated: &[u8], compressed: &[u8]) -> Option<Settings> {
    let usual = [6, 9].map(|level| Settings {
        level,
        method: 8,
        window_bits: -15,
        memory_level: 8,
        strategy: 0,
    });
    usual.into_iter().find(|&settings| {
        let mut rest = compressed;
        let compare = &mut |piece: &[u8]| {
            let differs = crate::patch::Error::Damaged("another deflater made it");
            rest = rest.strip_prefix(piece).ok_or(differs)?;
            Ok(())
        };
        let remade = Deflater::new(settings).and_then(|mut deflater| {
            deflater.add(inflated, compare)?;
            deflater.finish(compare)
        });
        remade.is_ok() && rest.is_empty()
    })
}
