//! Block updates: transfer lists, checked whole and then applied so that a power cut loses nothing.

mod batched;
mod error;
mod fill;
mod hazards;
mod holdings;
mod in_order;
mod io;
pub mod list;
mod parse;
mod plan;
mod ranges;
mod saved;
mod transfer;

use std::io::Read;

pub use error::{Error, Result};
pub use hazards::first_irregular_line;
pub use list::TransferList;
pub use parse::ListError;
pub use plan::Tuning;
pub use ranges::{BadRanges, BlockSet, RangeSet, in_bytes};
pub use saved::{STATE_DIRECTORY, forget_partition, state_bytes};

use crate::device::write_behind::write_behind;
use crate::device::{self, File, System};
use crate::support::digest::{Hasher, Sha1};
use crate::support::memory;
use crate::support::parallel::{self, Resources};
use crate::support::text::shown;
use fill::NewData;
use io::Writer;
use list::Transfer;
use saved::Originals;

pub const BLOCK: u64 = 4096;

/// The hash of some blocks of a device, in the order given.
pub fn range_sha1(device: &File, ranges: &RangeSet, resources: Resources) -> device::Result<Sha1> {
    let mut hasher = Hasher::default();
    io::scan(device, ranges, resources, |data| hasher.add(data))?;
    Ok(hasher.finish())
}

/// The new-data entry, already decoded.
pub struct NewDataSource<'a> {
    pub name: &'a str,
    pub reader: &'a mut (dyn Read + Send),
}

/// Fills a buffer from an offset.
pub type ReadAt<'a> = dyn FnMut(&mut [u8], u64) -> std::io::Result<()> + Send + 'a;

/// The patch entry.
pub struct Patches<'a> {
    pub name: &'a str,
    pub read_at: &'a mut ReadAt<'a>,
}

impl Patches<'_> {
    /// The transfer's patch, which is empty for a `move`.
    fn fetch(&mut self, transfer: &Transfer) -> Result<Vec<u8>> {
        let Some(place) = &transfer.patch else {
            return Ok(Vec::new());
        };
        let mut patch = memory::zeroed(place.end - place.start)?;
        let read = (self.read_at)(&mut patch, place.start);
        read.map_err(|source| Error::Entry {
            entry: self.name.to_owned(),
            source,
        })?;
        Ok(patch)
    }
}

impl TransferList {
    /// Checks that every patch lies inside an entry of this size.
    pub fn check_patches(&self, entry: &str, available: u64) -> Result<()> {
        let mut ends = self
            .transfers
            .iter()
            .filter_map(|transfer| Some((transfer.line, transfer.patch.as_ref()?.end)));
        match ends.find(|&(_, end)| end > available) {
            Some((line, needed)) => Err(Error::PatchOutside {
                line,
                entry: entry.to_owned(),
                needed,
                available,
            }),
            None => Ok(()),
        }
    }

    /// Checks that this much new data is enough.
    pub fn check_new_data(&self, entry: &str, available: u64) -> Result<()> {
        let needed = self.new_bytes();
        if needed > available {
            return Err(Error::ShortNewData {
                entry: entry.to_owned(),
                needed,
                available,
            });
        }
        Ok(())
    }
}

/// One transfer list, and the partition that it is for.
pub struct Update<'a> {
    pub system: &'a dyn System,
    pub device: &'a File,
    /// Names the partition in messages and in resume state, so it must be the same after a reboot.
    pub partition: &'a [u8],
    pub list: &'a TransferList,
    pub resources: Resources,
    pub tuning: Tuning,
}

impl Update<'_> {
    fn check_fit(&self, needed: u64, available: u64) -> Result<()> {
        if needed > available {
            return Err(Error::DoesNotFit {
                partition: shown(self.partition),
                needed,
                available,
            });
        }
        Ok(())
    }

    /// Checks that all the list writes lies on the device.
    pub fn check_target_fits(&self) -> Result<()> {
        self.check_fit(self.list.target_size(), self.device.size()?)
    }

    /// Succeeds if the partition is untouched, half updated or finished. Writes nothing.
    ///
    /// Returns the bytes of cache that the update will ask for, which is 0 once it has begun.
    pub fn verify(&self) -> Result<u64> {
        if self.list.version < 3 && !self.list.transfers.is_empty() {
            return Err(Error::NoHashes(self.list.version));
        }
        let originals = self.originals()?;
        let is_pending = self.survey(&originals)?.unwrap_or_default();
        let is_to_begin = is_pending.contains(&true) && !originals.holds_blocks();
        Ok(if is_to_begin { self.cache_bytes() } else { 0 })
    }

    fn originals(&self) -> Result<Originals<'_>> {
        Ok(Originals::load(
            self.system,
            self.device,
            self.partition,
            self.list,
        )?)
    }

    /// Brings the partition to the list's result from wherever an earlier run left it, and syncs it.
    ///
    /// `progress` gets the bytes done and their total.
    pub fn apply(
        &self,
        new_data: NewDataSource<'_>,
        patches: Patches<'_>,
        is_retry: bool,
        progress: &mut dyn FnMut(u64, u64),
    ) -> Result<()> {
        self.check_target_fits()?;
        // If the largest transfer cannot have its memory, that is best found before the first write.
        let largest = self.list.transfers.iter().map(Transfer::memory_bytes).max();
        std::hint::black_box(memory::reserve(largest.unwrap_or(0))?);
        let (device, total) = (self.device, self.list.written_bytes());
        // An incremental is still reading what the page cache holds.
        let is_full = self.list.transfers.is_empty();
        let sync = || {
            if is_full {
                device.sync_and_release()
            } else {
                device.sync()
            }
        };
        write_behind(self.resources, total, &sync, |syncer| {
            let mut writer = Writer {
                device,
                syncer,
                discards_first: is_retry,
                progress,
                done: 0,
                total,
            };
            self.write(new_data, patches, &mut writer)?;
            Ok::<_, Error>(syncer.sync()?)
        })?;
        // The update is whole without this note, and a list may need no cache.
        if !is_full && let Err(error) = saved::note_finished(self.system, self.partition, self.list)
        {
            log::warn!("{error}");
        }
        Ok(())
    }

    fn write(
        &self,
        new_data: NewDataSource<'_>,
        mut patches: Patches<'_>,
        writer: &mut Writer<'_>,
    ) -> Result<()> {
        let has_transfers = !self.list.transfers.is_empty();
        let is_resumable =
            !has_transfers || (self.list.version >= 3 && first_irregular_line(self.list).is_none());
        let mut transferred = BlockSet::default();
        if !is_resumable {
            log::warn!("this transfer list cannot be resumed after an interruption");
            self.check_in_order()?;
        } else if has_transfers {
            // Transfers go first: once they are durable, no other write can endanger anything.
            let originals = self.originals()?;
            let Some(is_pending) = self.survey(&originals)? else {
                return Ok(());
            };
            let batches = self.prepare(&originals, &is_pending)?;
            self.run_batches(&batches, &originals, &mut patches, writer)?;
            self.list
                .transfers
                .iter()
                .for_each(|transfer| transferred.extend(&transfer.target));
        }
        let (NewDataSource { name, reader }, needed) = (new_data, self.list.new_bytes());
        parallel::read_ahead(self.resources, reader, needed, |next_piece| {
            let mut new_data = NewData {
                name,
                needed,
                next_piece,
                piece: Vec::new(),
                used: (0, 0),
            };
            if !is_resumable {
                return self.run_in_order(&mut new_data, &mut patches, writer);
            }
            let mut fills = self.list.fills.iter();
            fills.try_for_each(|fill| {
                fill::run(fill, &transferred, &mut new_data, writer, self.resources)
            })
        })
    }
}
