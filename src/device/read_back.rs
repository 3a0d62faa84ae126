//! Reading back what was written to a partition, since worn or write-protected flash can take a
//! write and drop it. Each write leaves a checksum, which the next sync compares with the medium.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Mutex;

use super::write_behind::{Syncer, write_behind};
use super::{Error, File, Result};
use crate::support::parallel::{Resources, lock};

/// Reads that pass the page cache by keep to multiples of this, in memory and on the device.
const ALIGNMENT: usize = 4096;
/// The longest read, and the length up to which writes that touch share a checksum.
const STEP: u64 = 1 << 20;
/// After this many writes the writer waits for a check, which bounds the memory.
const MAX_WRITES: usize = 1 << 16;

struct Extent {
    bytes: Range<u64>,
    checksum: u32,
}

#[derive(Debug, thiserror::Error)]
#[error("it does not read back as it was written, between bytes {} and {}", .0.start, .0.end)]
struct Dropped(Range<u64>);

impl Error {
    /// Whether the device took a write and did not keep it.
    pub(crate) fn is_dropped_write(&self) -> bool {
        self.source.get_ref().is_some_and(|it| it.is::<Dropped>())
    }
}

/// What a sync does with the page cache's copy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cached {
    Keep,
    Release,
}

/// Writes to a file, and if that is a partition, finds out whether the writes arrived.
pub(crate) struct CheckedWriter<'a> {
    file: &'a File,
    syncer: &'a Syncer<'a>,
    unchecked: Option<&'a Mutex<Vec<Extent>>>,
    /// Start to end of each write that another thread may be checking.
    recent: BTreeMap<u64, u64>,
}

impl CheckedWriter<'_> {
    /// False for a file that has no medium to read.
    pub fn reads_back(&self) -> bool {
        self.unchecked.is_some()
    }

    pub fn write_at(&mut self, data: &[u8], offset: u64) -> Result<()> {
        let bytes = offset..offset + data.len() as u64;
        self.make_way(&bytes)?;
        self.file.write_at(data, offset)?;
        if let Some(unchecked) = self.unchecked.filter(|_| !data.is_empty()) {
            self.recent.insert(bytes.start, bytes.end);
            record(&mut lock(unchecked), bytes, data);
        }
        self.syncer.wrote(data.len() as u64);
        Ok(())
    }

    /// See [`File::discard`].
    pub fn discard(&mut self, bytes: Range<u64>) -> Result<bool> {
        self.make_way(&bytes)?;
        self.file.discard(bytes)
    }

    /// Makes everything so far durable, and fails unless the medium holds it.
    pub fn sync(&mut self) -> Result<()> {
        self.recent.clear();
        self.syncer.sync()
    }

    /// A write is checked before its bytes change again.
    fn make_way(&mut self, bytes: &Range<u64>) -> Result<()> {
        let nearest = self.recent.range(..bytes.end).next_back();
        let overlaps = nearest.is_some_and(|(_, &end)| end > bytes.start);
        if overlaps || self.recent.len() >= MAX_WRITES || self.syncer.has_failed() {
            self.sync()?;
        }
        Ok(())
    }
}

fn record(extents: &mut Vec<Extent>, bytes: Range<u64>, data: &[u8]) {
    let touches =
        |last: &mut Extent| last.bytes.end == bytes.start && bytes.end - last.bytes.start <= STEP;
    let (start, so_far) = extents
        .pop_if(touches)
        .map_or((bytes.start, 0), |last| (last.bytes.start, last.checksum));
    let mut hasher = crc32fast::Hasher::new_with_initial(so_far);
    hasher.update(data);
    extents.push(Extent {
        bytes: start..bytes.end,
        checksum: hasher.finalize(),
    });
}

/// Runs `work`, which writes about `total` bytes, while another thread syncs and checks behind it.
///
/// On success a partition holds all of it durably. For any other file, the last sync is the caller's.
pub(crate) fn write_checked<T, E: From<Error>>(
    file: &File,
    resources: Resources,
    total: u64,
    cached: Cached,
    work: impl FnOnce(CheckedWriter<'_>) -> std::result::Result<T, E>,
) -> std::result::Result<T, E> {
    let (medium, unchecked) = (file.uncached(), Mutex::new(Vec::new()));
    let space = Mutex::new(Vec::new());
    let sync = || {
        let extents = std::mem::take(&mut *lock(&unchecked));
        match cached {
            Cached::Keep => file.sync()?,
            Cached::Release => file.sync_and_release()?,
        }
        let Some(medium) = &medium else {
            return Ok(());
        };
        let lost = first_lost(medium, &extents, &mut lock(&space))?;
        lost.map_or(Ok(()), |lost| Err(dropped(file, lost)))
    };
    let done = write_behind(resources, total, &sync, |syncer| {
        work(CheckedWriter {
            file,
            syncer,
            unchecked: medium.is_some().then_some(&unchecked),
            recent: BTreeMap::new(),
        })
    })?;
    if !lock(&unchecked).is_empty() {
        sync()?;
    }
    Ok(done)
}

/// Writes a few bytes and syncs them. On a partition, it fails unless the medium holds them.
pub(crate) fn write_durably(file: &File, data: &[u8], offset: u64) -> Result<()> {
    let alone = Resources {
        threads: 0,
        memory: 0,
    };
    write_checked(file, alone, 0, Cached::Keep, |mut output| {
        output.write_at(data, offset)?;
        output.sync()
    })
}

/// Whether the medium has these bytes, which were written and synced.
pub(crate) fn is_stored(file: &File, data: &[u8], offset: u64) -> Result<bool> {
    let extent = Extent {
        bytes: offset..offset + data.len() as u64,
        checksum: crc32fast::hash(data),
    };
    let medium = file.uncached();
    if medium.is_none() {
        file.forget_cached()?;
    }
    let medium = medium.as_ref().unwrap_or(file);
    Ok(first_lost(medium, &[extent], &mut Vec::new())?.is_none())
}

fn dropped(file: &File, bytes: &Range<u64>) -> Error {
    // The page cache still shows the write, and a rerun would take it for done.
    let _ = file.forget_cached();
    Error {
        action: "write",
        path: file.path().to_owned(),
        source: io::Error::other(Dropped(bytes.clone())),
    }
}

/// `space` is the caller's to keep, since a fresh one would cost page faults at every sync.
fn first_lost<'e>(
    medium: &File,
    extents: &'e [Extent],
    space: &mut Vec<u8>,
) -> Result<Option<&'e Range<u64>>> {
    let lengths = extents.iter().map(|it| it.bytes.end - it.bytes.start);
    let Some(longest) = lengths.max() else {
        return Ok(None);
    };
    let step = longest
        .next_multiple_of(ALIGNMENT as u64)
        .clamp(ALIGNMENT as u64, STEP);
    if space.len() < step as usize + ALIGNMENT {
        *space = vec![0; step as usize + ALIGNMENT];
    }
    let skip = space.as_ptr().addr().wrapping_neg() % ALIGNMENT;
    let (buffer, size) = (&mut space[skip..][..step as usize], medium.size()?);
    for Extent { bytes, checksum } in extents {
        let mut found = crc32fast::Hasher::new();
        let first = bytes.start - bytes.start % ALIGNMENT as u64;
        let last = bytes
            .end
            .next_multiple_of(ALIGNMENT as u64)
            .min(size)
            .max(bytes.end);
        for start in (first..last).step_by(step as usize) {
            let piece = &mut buffer[..(last - start).min(step) as usize];
            medium.read_at(piece, start)?;
            let end = (bytes.end - start).min(piece.len() as u64);
            found.update(&piece[bytes.start.saturating_sub(start) as usize..end as usize]);
        }
        if found.finalize() != *checksum {
            return Ok(Some(bytes));
        }
    }
    Ok(None)
}
