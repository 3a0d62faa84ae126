//! Whether a partition that an earlier run finished is still right. The script may have changed it
//! since, as addon.d does, and so may a fault or a restored backup.

use super::error::{Refusal, is_sound};
use super::fill;
use super::io::{self, Meter, Progress};
use super::list::Content;
use super::new_data::{NewData, Supply};
use super::notes::{Note, Notes};
use super::work::{Inquiry, Work};
use super::{BLOCK, BlockSet, RangeSet, Result, Update};
use crate::android::mount_record::MountRecord;

/// What a note is worth now.
pub(super) struct Weight {
    /// The blocks that it watches have their old contents again.
    pub is_restored: bool,
    /// Whatever differs from the list's result is taken for the script's own work.
    pub vouches: bool,
}

/// The device beside what the fills write.
struct Comparison {
    differs: bool,
    /// The filesystem as `new` writes it.
    record: Option<MountRecord>,
}

impl Update<'_> {
    pub(super) fn weigh(&self, notes: &Notes<'_>, note: Note, is_retry: bool) -> Result<Weight> {
        let witness = Some(self.witness()?);
        let is_restored = witness == note.before && witness != note.after;
        // What a later list of the script did to the superblock is no sign of use.
        let note = notes
            .after(note)
            .filter(|it| it.is_finished)
            .max_by_key(|it| it.place)
            .unwrap_or(note);
        let now = self.mount_record()?;
        let identity = |record: Option<MountRecord>| record.map(|it| it.identity);
        let is_same_filesystem = note.is_bare || identity(now) == identity(note.record);
        let was_mounted = now
            .zip(note.record)
            .is_some_and(|(now, then)| now.follows(&then));
        // Nobody has had the phone between a run and its retry. But a script that changes a
        // filesystem changes its superblock, so without that a difference is the flash's fault.
        let is_unused = now.is_some() && witness == note.after && self.list_is_resumable();
        let is_trusted = is_retry && !is_unused;
        let is_explained = is_same_filesystem && (is_trusted || was_mounted);
        Ok(Weight {
            is_restored,
            vouches: is_explained && !is_restored,
        })
    }

    /// For a regular list whose note says that it is finished.
    pub(super) fn judge_finished(
        &self,
        notes: &Notes<'_>,
        note: Note,
        is_pending: &[bool],
        mut inquiry: Inquiry<'_, '_>,
    ) -> Result<Work> {
        let weight = self.weigh(notes, note, inquiry.is_retry)?;
        if weight.is_restored || self.has_old_blocks_back(is_pending, inquiry.progress)? {
            return match self.has_every_source(inquiry.progress)? {
                true => Ok(self.everything()),
                false => Err(self.refusal(Refusal::PartlyRestored)),
            };
        }
        if weight.vouches {
            return Ok(Work::Nothing);
        }
        let found = self.compare_finished(notes, note, is_pending, &mut inquiry)?;
        if !found.differs || (note.is_bare && self.was_mounted_since(&found, is_pending)?) {
            return Ok(Work::Nothing);
        }
        // A backup is back, of a build whose first block and sources the list never changes.
        if !is_pending.contains(&false) && self.has_every_source(inquiry.progress)? {
            return Ok(self.everything());
        }
        Err(self.refusal(Refusal::Unexplained))
    }

    /// For a list of fills with gaps whose note says that it is finished.
    pub(super) fn are_fills_finished(
        &self,
        notes: &Notes<'_>,
        note: Note,
        mut inquiry: Inquiry<'_, '_>,
    ) -> Result<bool> {
        if self.weigh(notes, note, inquiry.is_retry)?.vouches {
            return Ok(true);
        }
        // Writing again does no harm, unless a later list has built on it.
        Ok(notes.after(note).next().is_some()
            && !self
                .compare_finished(notes, note, &[], &mut inquiry)?
                .differs)
    }

    /// Leaves out the blocks of the script's later lists, if it came to one.
    fn compare_finished(
        &self,
        notes: &Notes<'_>,
        note: Note,
        is_pending: &[bool],
        inquiry: &mut Inquiry<'_, '_>,
    ) -> Result<Comparison> {
        let rewritten = notes
            .after(note)
            .next()
            .map(|_| (inquiry.later_blocks)())
            .unwrap_or_default();
        let mut transfers = self.list.transfers.iter().zip(is_pending);
        let lacks_a_result = transfers
            .any(|(transfer, &is_pending)| is_pending && !rewritten.overlaps(&transfer.target));
        self.compare_fills(lacks_a_result, false, &rewritten, inquiry)
    }

    /// Whether a transfer has lost its result and regained a source that the update had destroyed.
    /// No script does that.
    fn has_old_blocks_back(&self, is_pending: &[bool], progress: Progress<'_>) -> Result<bool> {
        let (size, lost) = (
            self.device.size()?,
            self.list.targets(|index| is_pending[index]),
        );
        let is_telling = Vec::from_iter(self.list.transfers.iter().zip(is_pending).map(
            |(transfer, &is_pending)| is_pending && lost.overlaps(&self.list.source(transfer)),
        ));
        let is_back = self.for_each_transfer(
            &|index, transfer| u64::from(is_telling[index]) * transfer.source_bytes(),
            &|index, transfer| {
                Ok(is_telling[index]
                    && is_sound(self.check_source(transfer, size, io::reading(self.device)))?)
            },
            progress,
        )?;
        Ok(is_back.contains(&true))
    }

    /// For a note that kept no record. A superblock that a transfer made is known only by its hash.
    fn was_mounted_since(&self, found: &Comparison, is_pending: &[bool]) -> Result<bool> {
        let Some(now) = self.mount_record()? else {
            return Ok(false);
        };
        let has_changed = self.list.targets(|index| is_pending[index]).contains(0);
        let then = found.record.or(has_changed.then(|| now.unmounted()));
        Ok(then.is_some_and(|then| now.follows(&then)))
    }

    /// For a partition on which some transfers are done, though nothing in the cache says so: the
    /// cache is RAM or was wiped, or the whole script succeeded. If false, the work can go on.
    pub(super) fn is_finished_without_note(
        &self,
        is_pending: &[bool],
        inquiry: &mut Inquiry<'_, '_>,
    ) -> Result<bool> {
        let (now, is_halfway) = (self.mount_record()?, is_pending.contains(&true));
        if inquiry.new_data.is_none() || (is_halfway && now.is_none()) {
            return Ok(false);
        }
        let found = self.compare_fills(is_halfway, true, &BlockSet::default(), inquiry)?;
        // A superblock that the list does not write was never mounted in the package's image.
        let unmounted = now
            .filter(|_| found.differs && !is_halfway && !self.list.named_blocks().contains(0))
            .map(MountRecord::unmounted);
        let was_mounted = now
            .zip(found.record.or(unmounted))
            .is_some_and(|(now, then)| now.follows(&then));
        // Writing would undo half of what the mount did, and nothing shows that the fills were complete.
        if was_mounted && !(is_halfway && self.has_every_source(inquiry.progress)?) {
            return Err(self.refusal(Refusal::MountedWithoutNote));
        }
        Ok(!found.differs)
    }

    /// Stops once it has found a difference and the superblock. What is `rewritten` may hold anything.
    fn compare_fills(
        &self,
        lacks_a_result: bool,
        expects_erased_zeros: bool,
        rewritten: &BlockSet,
        inquiry: &mut Inquiry<'_, '_>,
    ) -> Result<Comparison> {
        let has_new_data = inquiry.new_data.is_some();
        let is_compared = |content: &Content| match content {
            Content::New => has_new_data,
            Content::Erased => expects_erased_zeros,
            Content::Zero => true,
            Content::HashTree(_) => rewritten.to_ranges().is_empty(),
        };
        let fills = self.list.fills.iter().zip(self.lasting_blocks(rewritten));
        let fills = Vec::from_iter(fills.filter(|(fill, _)| is_compared(&fill.content)));
        let total = fills
            .iter()
            .map(|(fill, _)| fill::bytes_handled(fill))
            .sum();
        let mut comparer = Comparer {
            update: self,
            meter: Meter::start(inquiry.progress, total),
            awaits_superblock: fills
                .iter()
                .any(|(fill, lasting)| matches!(fill.content, Content::New) && lasting.contains(0)),
            found: Comparison {
                differs: lacks_a_result || self.device.size()? < self.list.target_size(),
                record: None,
            },
        };
        let mut compare = |mut new_data: Option<&mut NewData<'_>>| -> Result<()> {
            for (fill, lasting) in &fills {
                match (&fill.content, new_data.as_deref_mut()) {
                    (Content::New, Some(data)) => {
                        comparer.new_blocks(&fill.target, lasting, data)?
                    }
                    _ if comparer.found.differs => {}
                    (Content::HashTree(order), _) => {
                        let built = fill::build_tree(
                            self.device,
                            order,
                            self.resources,
                            &mut comparer.meter,
                        )?;
                        comparer.found.differs |= !order.has_root(&built.root);
                        comparer.expect(&built.tree, fill.target.ranges()[0].start, lasting)?;
                    }
                    _ => comparer.zeros(&lasting.to_ranges())?,
                }
            }
            Ok(())
        };
        match inquiry.new_data.take() {
            Some(source) => {
                Supply::of(source).decode(self.list, self.resources, |data| compare(Some(data)))?
            }
            None => compare(None)?,
        }
        Ok(comparer.found)
    }

    /// For each fill, those of its blocks that no later line or list changes.
    fn lasting_blocks(&self, rewritten: &BlockSet) -> Vec<BlockSet> {
        let mut later = self.list.targets(|_| true);
        later.extend(&rewritten.to_ranges());
        let mut lasting = Vec::from_iter(self.list.fills.iter().rev().map(|fill| {
            let own = BlockSet::from(&later.missing_from(&fill.target));
            later.extend(&fill.target);
            own
        }));
        lasting.reverse();
        lasting
    }
}

struct Comparer<'a> {
    update: &'a Update<'a>,
    meter: Meter<'a>,
    awaits_superblock: bool,
    found: Comparison,
}

impl Comparer<'_> {
    fn new_blocks(
        &mut self,
        target: &RangeSet,
        lasting: &BlockSet,
        new_data: &mut NewData<'_>,
    ) -> Result<()> {
        for mut blocks in target.iter() {
            while !blocks.is_empty() && (self.awaits_superblock || !self.found.differs) {
                let data = new_data.take(blocks.end - blocks.start)?;
                if blocks.start == 0 && lasting.contains(0) {
                    self.found.record = data.first_chunk().and_then(MountRecord::of_first_block);
                    self.awaits_superblock = false;
                }
                self.expect(data, blocks.start, lasting)?;
                self.meter.advance(data.len() as u64);
                blocks.start += data.len() as u64 / BLOCK;
            }
        }
        Ok(())
    }

    /// Compares whole blocks from `first` on, where they are `lasting`.
    fn expect(&mut self, data: &[u8], first: u64, lasting: &BlockSet) -> Result<()> {
        for blocks in lasting.within(first..first + data.len() as u64 / BLOCK) {
            if self.found.differs {
                break;
            }
            let mut rest = &data[((blocks.start - first) * BLOCK) as usize..];
            io::stream(
                &RangeSet::from_iter([blocks]),
                io::reading(self.update.device),
                |held| {
                    self.found.differs |= rest.split_off(..held.len()) != Some(held);
                    Ok(())
                },
            )?;
        }
        Ok(())
    }

    fn zeros(&mut self, blocks: &RangeSet) -> Result<()> {
        for piece in blocks.pieces(256) {
            if self.found.differs {
                break;
            }
            io::stream(
                &RangeSet::from_iter([piece]),
                io::reading(self.update.device),
                |held| {
                    self.found.differs |= held.iter().fold(0, |all, byte| all | byte) != 0;
                    self.meter.advance(held.len() as u64);
                    Ok(())
                },
            )?;
        }
        Ok(())
    }
}
