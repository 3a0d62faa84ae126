//! Block updates: transfer lists, checked whole and then applied so that a power cut loses nothing.

mod batched;
mod error;
mod fill;
mod finished;
mod hazards;
mod head_start;
mod highest;
mod holdings;
mod in_order;
mod io;
pub mod list;
mod names;
mod new_data;
mod notes;
mod packaged;
mod paged;
mod parse;
mod plan;
mod ranges;
mod room;
mod run;
mod saved;
mod stashes;
mod stock;
mod streamed;
mod survey;
mod transfer;
mod work;

pub use error::{Error, Result};
pub use hazards::first_irregular_line;
pub(crate) use head_start::SoundSources;
pub use list::TransferList;
pub use names::STATE_DIRECTORY;
pub use new_data::NewDataSource;
pub(crate) use packaged::{PackagedError, PackagedUpdate};
pub use parse::ListError;
pub use plan::Tuning;
pub use ranges::{BadRanges, BlockSet, RangeSet, in_bytes};
pub use saved::{forget_partition, state_bytes};
pub(crate) use work::Survey;

use crate::device::{self, File, System};
use crate::support::digest::{Hasher, Sha1};
use crate::support::memory;
use crate::support::parallel::Resources;
use crate::support::text::shown;
use error::Refusal;
use io::{Meter, Progress};
use list::Transfer;
use new_data::Supply;
use notes::Notes;
use run::Start;
use work::Inquiry;

pub const BLOCK: u64 = 4096;

/// The hash of some blocks of a device, in the order given.
pub fn range_sha1(device: &File, ranges: &RangeSet, resources: Resources) -> device::Result<Sha1> {
    range_sha1_with_progress(device, ranges, resources, &mut |_, _| {})
}

/// [`range_sha1`], which tells `progress` the bytes done and their total.
pub(crate) fn range_sha1_with_progress(
    device: &File,
    ranges: &RangeSet,
    resources: Resources,
    progress: Progress<'_>,
) -> device::Result<Sha1> {
    let (mut hasher, mut meter) = (Hasher::default(), Meter::start(progress, ranges.bytes()));
    io::scan(device, ranges, resources, &mut meter, |data| {
        hasher.add(data)
    })?;
    Ok(hasher.finish())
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

    fn refusal(&self, reason: Refusal) -> Error {
        reason.about(self.partition)
    }

    /// Checks that the list has what verifying goes by.
    pub(crate) fn check_has_hashes(&self) -> Result<()> {
        if self.list.version < 3 && !self.list.transfers.is_empty() {
            return Err(Error::NoHashes(self.list.version));
        }
        Ok(())
    }

    /// Succeeds if the partition is untouched, half updated or finished. Writes nothing.
    ///
    /// Returns the bytes of cache that the update will ask for, which is 0 once it has begun.
    pub fn verify(&self) -> Result<u64> {
        self.check_has_hashes()?;
        let survey = self.survey(Inquiry {
            is_retry: false,
            stash_names: &[],
            sound: &SoundSources::default(),
            later_blocks: &BlockSet::default,
            new_data: None,
            progress: &mut |_, _| {},
        })?;
        Ok(self.cache_demanded(&survey.work))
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
        // With this note, a survey that reads the new data leaves nothing to write.
        let is_noted = !self.list_is_whole_image()
            && Notes::load(self.system, self.partition, self.list)?
                .finished()
                .is_some();
        let survey = self.survey(Inquiry {
            is_retry,
            stash_names: &[],
            sound: &SoundSources::default(),
            later_blocks: &BlockSet::default,
            new_data: is_noted.then_some(NewDataSource {
                name: new_data.name,
                reader: &mut *new_data.reader,
            }),
            progress: &mut |_, _| {},
        })?;
        let start = Start {
            survey: &survey,
            stash_names: &[],
            follows_another: false,
        };
        self.note_finished(self.write(start, Supply::of(new_data), patches, progress)?);
        Ok(())
    }
}
