//! The zip's central directory. No local header is visited: over sideload each costs a round trip.

use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use zip::CompressionMethod;
use zip::read::{ArchiveOffset, Config};
use zip::result::ZipError;
use zip::unstable::read::ZipIterable;

use super::source::Source;
use super::{Entry, Error, MAX_ENTRIES, MAX_NAME_BYTES, Method, Result, normal_name};
use crate::device;
use crate::support::text::{shown, shown_path};

/// Returns the entries sorted by name.
pub fn read(source: &Source, path: &Path) -> Result<Vec<Entry>> {
    // Searching for the start would take a zip stored inside a truncated download for the package.
    let config = Config {
        archive_offset: ArchiveOffset::Known(0),
    };
    let stream = Cursor {
        source,
        offset: 0,
        window: Vec::new(),
        window_start: 0,
    };
    let mut zip = ZipIterable::try_new(stream, config).map_err(|error| {
        device_error(error).map_or_else(|_| why_no_directory(source, path), Error::from)
    })?;
    if zip.len() > MAX_ENTRIES {
        return Err(Error::TooManyEntries(zip.len()));
    }
    let damaged = |error| match device_error(error) {
        Ok(error) => Error::Device(error),
        Err(problem) => Error::Directory {
            path: shown_path(path),
            problem,
        },
    };
    let (mut entries, mut name_bytes) = (Vec::with_capacity(zip.len()), 0);
    for found in zip.files().map_err(damaged)? {
        let found = found.map_err(damaged)?;
        let name = normal_name(found.name_raw());
        name_bytes += name.len();
        if name_bytes > MAX_NAME_BYTES {
            return Err(Error::NamesTooLong);
        }
        // The Finder keeps its own metadata in this folder.
        if name.is_empty() || name.starts_with(b"__MACOSX/") {
            continue;
        }
        entries.push(Entry {
            name: name.into(),
            size: found.size(),
            compressed_size: found.compressed_size(),
            method: method(found.encrypted(), found.compression()),
            offset: found.header_start(),
            crc: found.crc32(),
            is_symlink: found.is_symlink(),
            has_passed_check: false.into(),
        });
    }
    // A file added to a zip twice was meant to replace the first.
    entries.sort_unstable_by(|a, b| a.name.cmp(&b.name).then(b.offset.cmp(&a.offset)));
    entries.dedup_by(|older, newer| {
        let is_repeat = older.name == newer.name;
        if is_repeat {
            log::warn!(
                "the package has {} twice; using the later one",
                shown(&newer.name)
            );
        }
        is_repeat
    });
    Ok(entries)
}

#[allow(deprecated)] // The crate has no other way to a method's number.
fn method(is_encrypted: bool, compression: CompressionMethod) -> Method {
    match compression.to_u16() {
        _ if is_encrypted => Method::Encrypted,
        0 => Method::Stored,
        8 => Method::Deflated,
        number => Method::Unsupported(number),
    }
}

/// Tells a failed read from a fault in the zip, which comes back as its description.
fn device_error(error: ZipError) -> std::result::Result<device::Error, String> {
    match error {
        ZipError::Io(error) => error.downcast().map_err(|error| error.to_string()),
        error => Err(error.to_string()),
    }
}

fn why_no_directory(source: &Source, path: &Path) -> Error {
    let (path, mut start) = (shown_path(path), [0; 2]);
    match source.read_up_to(&mut start, 0) {
        Err(error) => error.into(),
        Ok(count) if b"PK".starts_with(&start[..count]) => Error::Truncated {
            path,
            size: source.size,
        },
        Ok(_) => Error::NotZip(path),
    }
}

/// Unlike a `BufReader`, this keeps its buffer over a seek, which the zip crate makes for every entry.
struct Cursor<'a> {
    source: &'a Source,
    offset: u64,
    window: Vec<u8>,
    window_start: u64,
}

impl Read for Cursor<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        const WINDOW: u64 = 64 << 10;
        let (start, skipped) = (self.offset / WINDOW * WINDOW, self.offset % WINDOW);
        if self.window.is_empty() || self.window_start != start {
            let mut window = vec![0; WINDOW as usize];
            let read = self.source.read_up_to(&mut window, start);
            window.truncate(read.map_err(io::Error::other)?);
            (self.window, self.window_start) = (window, start);
        }
        let count = self
            .window
            .get(skipped as usize..)
            .unwrap_or_default()
            .read(buffer)?;
        self.offset += count as u64;
        Ok(count)
    }
}

impl Seek for Cursor<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let offset = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(step) => self.source.size.checked_add_signed(step),
            SeekFrom::Current(step) => self.offset.checked_add_signed(step),
        };
        self.offset = offset.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.offset)
    }
}
