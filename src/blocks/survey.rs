//! Finds out how far earlier runs came. Nothing here changes the partition or the cache.

use super::error::{Refusal, is_sound};
use super::io::{self, Meter, Progress};
use super::list::Transfer;
use super::notes::Notes;
use super::saved::Originals;
use super::work::{Inquiry, Survey, Work};
use super::{BLOCK, BlockSet, RangeSet, Result, Update, first_irregular_line};
use crate::android::mount_record::MountRecord;
use crate::support::parallel;

impl Update<'_> {
    pub(super) fn survey(&self, inquiry: Inquiry<'_, '_>) -> Result<Survey> {
        let is_retry = inquiry.is_retry;
        let work = if self.list_is_whole_image() {
            self.everything()
        } else {
            let notes = Notes::load(self.system, self.partition, self.list)?;
            if self.list.transfers.is_empty() {
                self.survey_fills(&notes, inquiry)?
            } else if self.list_is_resumable() {
                self.survey_regular(&notes, inquiry)?
            } else {
                self.survey_in_order(&notes, inquiry)?
            }
        };
        Ok(Survey { work, is_retry })
    }

    pub(super) fn list_is_resumable(&self) -> bool {
        self.list.transfers.is_empty()
            || (self.list.version >= 3 && first_irregular_line(self.list).is_none())
    }

    /// Whether the list reads nothing and leaves no block as it was, so that it is right from any start.
    pub(super) fn list_is_whole_image(&self) -> bool {
        let named = self.list.named_blocks().to_ranges();
        self.list.transfers.is_empty() && named.blocks() == named.end()
    }

    pub(super) fn everything(&self) -> Work {
        Work::Batches {
            is_pending: vec![true; self.list.transfers.len()],
            is_resuming: false,
        }
    }

    fn survey_regular(&self, notes: &Notes<'_>, mut inquiry: Inquiry<'_, '_>) -> Result<Work> {
        let mut originals = Originals::load(self.system, self.device, self.partition, self.list)?;
        let has_begun = notes.begun().is_some() || originals.shows_a_beginning();
        let is_as_new = notes.own.is_none() && !has_begun;
        // While every source is on the device, nothing is lost by starting afresh. That spares the
        // usual case, an untouched partition, the reading of every target. A source that cannot be
        // read may be one that nothing needs any more.
        if is_as_new
            && (self.is_among(inquiry.sound)?
                || self.has_every_source(inquiry.progress).unwrap_or(false))
            && self.lacks_a_result()?
        {
            return Ok(self.everything());
        }
        // The page cache may hold writes of a killed run that never arrived.
        self.device.sync()?;
        self.device.forget_cached()?;
        let size = self.device.size()?;
        let is_pending = self.for_each_transfer(
            &|_, transfer| transfer.target.bytes(),
            &|_, transfer| Ok(!self.is_done(transfer, size)?),
            inquiry.progress,
        )?;
        if let Some(note) = notes.finished() {
            return self.judge_finished(notes, note, &is_pending, inquiry);
        }
        originals.adopt_stock(self.list, inquiry.stash_names, &is_pending)?;
        let read = |buffer: &mut [u8], first| originals.read(buffer, first);
        self.for_each_transfer(
            &|index, transfer| u64::from(is_pending[index]) * transfer.source_bytes(),
            &|index, transfer| match is_pending[index] {
                true => self.check_source(transfer, size, read).map(|()| true),
                false => Ok(true),
            },
            inquiry.progress,
        )?;
        let has_progress = is_pending.contains(&false);
        if !has_begun && has_progress && self.is_finished_without_note(&is_pending, &mut inquiry)? {
            return Ok(Work::Nothing);
        }
        Ok(Work::Batches {
            is_resuming: originals.holds_blocks() || (has_begun && has_progress),
            is_pending,
        })
    }

    /// A list of fills with gaps may be an incremental, or else a full image, which is never refused.
    fn survey_fills(&self, notes: &Notes<'_>, inquiry: Inquiry<'_, '_>) -> Result<Work> {
        Ok(match notes.finished() {
            Some(note) if self.are_fills_finished(notes, note, inquiry)? => Work::Nothing,
            _ => self.everything(),
        })
    }

    fn survey_in_order(&self, notes: &Notes<'_>, inquiry: Inquiry<'_, '_>) -> Result<Work> {
        if let Some(note) = notes.own {
            let weighed = self.weigh(notes, note, inquiry.is_retry)?;
            match note.is_finished {
                _ if weighed.is_restored => {}
                true if weighed.vouches => return Ok(Work::Nothing),
                true => return Err(self.refusal(Refusal::RunTwice)),
                // With hashes, each transfer finds out for itself.
                false if self.list.version < 3 => return Err(self.refusal(Refusal::NotResumable)),
                false => {}
            }
        }
        self.check_in_order(inquiry.progress)
            .map(|()| Work::InOrder)
    }

    /// Stops at the first that is missing. Some are there by chance, as when zeros move onto zeros.
    fn lacks_a_result(&self) -> Result<bool> {
        let size = self.device.size()?;
        for transfer in &self.list.transfers {
            if !self.is_done(transfer, size)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether the device alone has what a first run needs.
    pub(super) fn has_every_source(&self, progress: Progress<'_>) -> Result<bool> {
        let size = self.device.size()?;
        let checked = self.for_each_transfer(
            &|_, transfer| transfer.source_bytes(),
            &|_, transfer| {
                self.check_source(transfer, size, io::reading(self.device))
                    .map(|()| true)
            },
            progress,
        );
        is_sound(checked)
    }

    /// Asks on several cores. `bytes` says how much each question reads.
    pub(super) fn for_each_transfer(
        &self,
        bytes: &dyn Fn(usize, &Transfer) -> u64,
        ask: &(dyn Fn(usize, &Transfer) -> Result<bool> + Sync),
        progress: Progress<'_>,
    ) -> Result<Vec<bool>> {
        let transfers = || self.list.transfers.iter().enumerate();
        let sizes = Vec::from_iter(transfers().map(|(index, transfer)| bytes(index, transfer)));
        let mut meter = Meter::start(progress, sizes.iter().sum());
        let jobs = transfers().map(|job| (BLOCK, job));
        let ask = |(index, transfer)| ask(index, transfer);
        parallel::ordered(self.resources, jobs, ask, |answers| {
            let answers = answers
                .zip(&sizes)
                .inspect(|&(_, &size)| meter.advance(size));
            answers.map(|(answer, _)| answer).collect()
        })
    }

    /// The checksum of blocks that tell the old contents from the new: the first, where filesystems
    /// keep their superblock, or every source of a list whose hashes cannot tell.
    pub(super) fn witness(&self) -> Result<u32> {
        let mut blocks = BlockSet::default();
        if self.list_is_resumable() {
            blocks.insert(0..1);
        } else {
            blocks = self.list.all_sources();
        }
        let on_device: RangeSet = blocks.within(0..self.device.size()? / BLOCK).collect();
        Ok(io::checksum(&on_device, io::reading(self.device))?)
    }

    pub(super) fn mount_record(&self) -> Result<Option<MountRecord>> {
        Ok(MountRecord::read(self.device)?)
    }
}
