//! The memory and the cache that an update needs.

use super::list::Transfer;
use super::names::{self, room_of};
use super::saved::Originals;
use super::stashes::Stashes;
use super::work::{Survey, Work};
use super::{BLOCK, Error, Result, Update, hazards};
use crate::android::cache::Need;
use crate::support::memory;

impl Update<'_> {
    /// Fails as the update would before its first write, for want of memory or cache. Changes nothing.
    ///
    /// `held` is the room that resume state takes, which will be free by then. Returns the bytes of
    /// cache that the update will insist on.
    pub(crate) fn check_start(&self, survey: &Survey, held: u64) -> Result<u64> {
        self.prove_memory(&survey.work)?;
        if matches!(survey.work, Work::InOrder) {
            Stashes::check(self, held)?;
        }
        let bytes = self.cache_demanded(&survey.work);
        Need { bytes, held }
            .check::<Error>(self.system)
            .map(|_| bytes)
    }

    /// If the largest transfer cannot have its memory, that is best found before the first write.
    pub(super) fn prove_memory(&self, work: &Work) -> Result<()> {
        let is_to_run = |&(index, _): &(usize, &Transfer)| match work {
            Work::Nothing => false,
            Work::Batches { is_pending, .. } => is_pending[index],
            Work::InOrder => true,
        };
        let transfers = self.list.transfers.iter().enumerate().filter(is_to_run);
        let largest = transfers.map(|(_, it)| it.memory_bytes()).max();
        std::hint::black_box(memory::reserve(largest.unwrap_or(0))?);
        Ok(())
    }

    /// What the list states, or else what it really needs. A resume insists on nothing.
    pub(super) fn cache_demanded(&self, work: &Work) -> u64 {
        match work {
            Work::Batches {
                is_pending,
                is_resuming: false,
            } if is_pending.contains(&true) => {
                self.cache_bytes(hazards::least_cache_blocks(self.list))
            }
            _ => 0,
        }
    }

    fn cache_bytes(&self, least_blocks: u64) -> u64 {
        least_blocks
            .max(self.list.stated_stash_blocks)
            .saturating_mul(BLOCK)
    }

    /// Makes room for the pending transfers, and returns how many blocks batches may use beyond it.
    pub(super) fn make_room(&self, originals: &Originals<'_>, is_resuming: bool) -> Result<u64> {
        let least = hazards::least_cache_blocks(self.list);
        let (held, packed) = {
            let held = originals.held();
            (
                held.saves().map(|save| save.file_blocks()).sum::<u64>(),
                held.packed_blocks(),
            )
        };
        let need = Need {
            bytes: self.cache_bytes(least + packed),
            held: held * BLOCK,
        };
        let with = |freed| Need {
            held: need.held + freed,
            ..need
        };
        let (rubbish, foreign) = (room_of(&originals.rubbish), room_of(&originals.foreign));
        if !is_resuming {
            with(rubbish + foreign).check::<Error>(self.system)?;
        }
        names::remove_all(self.system, &originals.rubbish)?;
        if need.available(self.system) < need.bytes {
            names::remove_all(self.system, &originals.foreign)?;
        }
        if is_resuming {
            // A half-updated partition has nothing to lose by trying, and a full cache stops it safely.
            need.approach(self.system)?;
        } else {
            need.meet::<Error>(self.system)?;
        }
        // Half is left for the filesystem's own needs, and for recovery's logs after a cut.
        Ok((need.available(self.system) / BLOCK).saturating_sub(least) / 2)
    }
}
