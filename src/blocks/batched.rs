//! Runs the transfers of a regular list so that a power cut at any moment loses nothing.

use std::collections::BTreeMap;
use std::path::Path;

use super::holdings::Holdings;
use super::io::{self, Writer};
use super::list::Transfer;
use super::plan::{Batch, Planner};
use super::saved::{self, Originals, STATE_DIRECTORY};
use super::{BLOCK, Error, Patches, Result, Update, hazards};
use crate::device::{Kind, parent_of};
use crate::support::parallel;

impl Update<'_> {
    /// Says which transfers are pending, or `None` if an earlier run finished the update and its
    /// script then changed the partition, as a writable mount does.
    pub(super) fn survey(&self, originals: &Originals<'_>) -> Result<Option<Vec<bool>>> {
        match self.find_pending(originals) {
            Err(Error::WrongSource { .. } | Error::DoesNotFit { .. })
                if originals.was_finished && self.is_mostly_done()? =>
            {
                log::info!(
                    "an earlier run finished this update, and the partition has changed since"
                );
                Ok(None)
            }
            found => found.map(Some),
        }
    }

    fn is_mostly_done(&self) -> Result<bool> {
        let size = self.device.size()?;
        let answers = self.for_each_transfer(|transfer| self.is_done(transfer, size))?;
        Ok(2 * answers.iter().filter(|&&is_done| is_done).count() >= answers.len())
    }

    /// Also checks that each pending transfer has its source.
    fn find_pending(&self, originals: &Originals<'_>) -> Result<Vec<bool>> {
        let (size, transfers) = (self.device.size()?, &self.list.transfers);
        let check_source = |transfer: &Transfer| {
            let read = |buffer: &mut [u8], first| originals.read(buffer, first);
            self.check_source(transfer, size, read)
        };
        // While every source is on the device, nothing is lost by starting afresh. That spares the
        // usual case, an untouched partition, the reading of every target.
        if !originals.holds_blocks()
            && let Some(first) = transfers.first()
            && !self.is_done(first, size)?
        {
            match self.for_each_transfer(|transfer| check_source(transfer).map(|()| true)) {
                Err(Error::WrongSource { .. } | Error::DoesNotFit { .. }) => {}
                answer => return answer,
            }
        }
        self.for_each_transfer(|transfer| {
            if self.is_done(transfer, size)? {
                return Ok(false);
            }
            check_source(transfer).map(|()| true)
        })
    }

    fn for_each_transfer(
        &self,
        ask: impl Fn(&Transfer) -> Result<bool> + Sync,
    ) -> Result<Vec<bool>> {
        let jobs = self.list.transfers.iter().map(|transfer| (BLOCK, transfer));
        parallel::ordered(self.resources, jobs, ask, |answers| answers.collect())
    }

    /// Checks the cache, and plans the rest of the update. Leaves the partition alone.
    pub(super) fn prepare(
        &self,
        originals: &Originals<'_>,
        is_pending: &[bool],
    ) -> Result<Vec<Batch>> {
        let hazards = hazards::find(self.list)?;
        let is_resuming = originals.holds_blocks();
        let spare_blocks = if is_pending.contains(&true) {
            self.spare_blocks(originals, is_resuming)?
        } else {
            0
        };
        let mut held = Holdings::default();
        originals
            .held()
            .saves()
            .for_each(|save| held.add(save.clone(), ()));
        let (list, tuning) = (self.list, self.tuning);
        let batches = Planner {
            list,
            hazards: &hazards,
            is_pending,
            held,
            spare_blocks,
            tuning,
        }
        .plan();
        let saved: u64 = batches
            .iter()
            .flat_map(|batch| &batch.saves)
            .map(|save| save.file_blocks())
            .sum();
        log::info!(
            "{} of {} transfers to do, in {} batches that save {saved} blocks",
            is_pending.iter().filter(|&&pending| pending).count(),
            is_pending.len(),
            batches.len(),
        );
        for (path, _) in &originals.rubbish {
            self.system.remove_if_present(path)?;
        }
        if is_resuming || saved > 0 {
            saved::prepare_directory(self.system)?;
        }
        Ok(batches)
    }

    /// What the list states, or else what it really needs.
    pub(super) fn cache_bytes(&self) -> u64 {
        let least = hazards::least_cache_blocks(self.list);
        least
            .max(self.list.stated_stash_blocks)
            .saturating_mul(BLOCK)
    }

    /// How much of the cache batches may use beyond what the list needs, if it has room for that.
    fn spare_blocks(&self, originals: &Originals<'_>, is_resuming: bool) -> Result<u64> {
        let least = hazards::least_cache_blocks(self.list);
        let needed = self.cache_bytes();
        let directory = Path::new(STATE_DIRECTORY);
        let has_directory = self.system.kind(directory) == Some(Kind::Directory);
        let free = self.system.free_space(if has_directory {
            directory
        } else {
            parent_of(directory)
        });
        let held: u64 = originals
            .held()
            .saves()
            .map(|save| save.file_blocks() * BLOCK)
            .sum();
        let bytes = |files: &[(_, u64)]| files.iter().map(|(_, size)| size).sum::<u64>();
        let mut available = free
            .unwrap_or(0)
            .saturating_add(held + bytes(&originals.rubbish));
        if available < needed {
            available += bytes(&originals.foreign);
            // A half-updated partition has nothing to lose by trying, and a full cache stops it safely.
            if available < needed && !is_resuming {
                return Err(Error::NoRoom { needed, available });
            }
            for (path, _) in &originals.foreign {
                self.system.remove_if_present(path)?;
            }
        }
        // Half is left for the filesystem's own needs, and for recovery's logs after a cut.
        Ok((available / BLOCK).saturating_sub(least) / 2)
    }

    pub(super) fn run_batches(
        &self,
        batches: &[Batch],
        originals: &Originals<'_>,
        patches: &mut Patches<'_>,
        writer: &mut Writer<'_>,
    ) -> Result<()> {
        let transfers = &self.list.transfers;
        let planned = batches
            .iter()
            .flat_map(|batch| batch.waves.iter().flatten());
        let skipped = transfers
            .iter()
            .map(|transfer| transfer.target.bytes())
            .sum::<u64>()
            - planned
                .map(|&index| transfers[index].target.bytes())
                .sum::<u64>();
        writer.advance(skipped);
        // What a killed run wrote reads as done, but may not be durable yet.
        writer.syncer.sync()?;

        let jobs = batches.iter().flat_map(|batch| self.jobs(batch, patches));
        let produce = |job: Result<(usize, Vec<u8>)>| {
            let (index, patch) = job?;
            let source = self.list.source(&transfers[index]);
            let source = io::load(&source, |buffer: &mut [u8], first| {
                originals.read(buffer, first)
            })?;
            self.produce(&transfers[index], source, &patch)
        };
        parallel::ordered(self.resources, jobs, produce, |results| -> Result<()> {
            for batch in batches {
                originals.expire_before(batch.first_line)?;
                originals.save(&batch.saves, self.resources)?;
                for wave in &batch.waves {
                    for &index in wave {
                        let result = results.next().expect("every transfer has a job")?;
                        writer.write(&transfers[index].target, &result)?;
                    }
                    writer.syncer.sync()?;
                }
            }
            Ok(())
        })?;
        Ok(originals.expire_before(usize::MAX)?)
    }

    /// A batch's transfers in the order of writing, each with its weight and its patch.
    #[allow(clippy::type_complexity)]
    fn jobs(
        &self,
        batch: &Batch,
        patches: &mut Patches<'_>,
    ) -> Vec<(u64, Result<(usize, Vec<u8>)>)> {
        let order = batch.waves.iter().flatten().copied();
        let mut fetched: BTreeMap<usize, Vec<u8>> =
            order.clone().map(|index| (index, Vec::new())).collect();
        for (&index, patch) in &mut fetched {
            match patches.fetch(&self.list.transfers[index]) {
                Ok(data) => *patch = data,
                Err(error) => return vec![(0, Err(error))],
            }
        }
        let job = |index| {
            let patch = fetched.remove(&index).unwrap_or_default();
            (
                self.list.transfers[index].memory_bytes(),
                Ok((index, patch)),
            )
        };
        order.map(job).collect()
    }
}
