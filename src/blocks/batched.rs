//! Runs the transfers of a regular list so that a power cut at any moment loses nothing.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::holdings::Holdings;
use super::io::{self, Writer};
use super::list::Transfer;
use super::names;
use super::plan::{Batch, Planner};
use super::saved::Originals;
use super::streamed::Rehearsed;
use super::{Patches, Result, Update, hazards};
use crate::android::cache;
use crate::patch;
use crate::support::parallel;

/// A result that has passed its check.
enum Made {
    Whole(Vec<u8>),
    Rehearsed(Rehearsed),
}

impl Made {
    fn bytes(&self) -> u64 {
        match self {
            Self::Whole(result) => result.capacity() as u64,
            Self::Rehearsed(rehearsed) => rehearsed.bytes(),
        }
    }
}

struct Job {
    /// Of its transfer.
    index: usize,
    patch: Vec<u8>,
}

/// Roughly a transfer's time, and 0 for the many quick ones, which thus keep the order of their lines.
fn slowness(transfer: &Transfer, patch: &[u8]) -> u64 {
    let cost_of_byte = match patch {
        [] => 1,
        _ if patch::is_bsdiff(patch) => 3,
        // An imgdiff has to deflate.
        _ => 24,
    };
    transfer.target.bytes().saturating_mul(cost_of_byte) / (8 << 20)
}

impl Update<'_> {
    /// Makes room in the cache, and plans the pending transfers. Leaves the partition alone.
    pub(super) fn plan(
        &self,
        originals: &Originals<'_>,
        is_pending: &[bool],
        is_resuming: bool,
    ) -> Result<Vec<Batch>> {
        let hazards = hazards::find(self.list)?;
        let spare_blocks = if is_pending.contains(&true) {
            self.make_room(originals, is_resuming)?
        } else {
            names::remove_all(self.system, &originals.rubbish)?;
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
            saves_last: !cache::is_in_memory(self.system),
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
        Ok(batches)
    }

    pub(super) fn run_batches(
        &self,
        batches: &[Batch],
        originals: &Originals<'_>,
        patches: &mut Patches<'_>,
        writer: &mut Writer<'_, '_>,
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
        writer.meter.advance(skipped);

        let make = |job: Result<Job>| match job.and_then(|job| self.make(job, originals)) {
            Ok((index, made)) => (made.bytes(), Ok((index, made))),
            Err(error) => (0, Err(error)),
        };
        let jobs = self.jobs(batches, patches);
        parallel::loosely_ordered(self.resources, jobs, make, |any_of_first| -> Result<()> {
            let mut due = 0;
            for batch in batches {
                originals.expire_before(batch.first_line)?;
                originals.save(&batch.saves, self.resources)?;
                for wave in &batch.waves {
                    // Within a wave any order is safe, since a cut may keep any of its writes.
                    due += wave.len();
                    for _ in wave {
                        let (index, made) = any_of_first(due).expect("every transfer has a job")?;
                        assert!(wave.binary_search(&index).is_ok(), "a result came early");
                        let transfer = &transfers[index];
                        match made {
                            Made::Whole(result) => writer.write(&transfer.target, &result)?,
                            Made::Rehearsed(rehearsed) => {
                                self.write_rehearsed(transfer, rehearsed, originals, writer)?
                            }
                        }
                    }
                    writer.output.sync()?;
                }
            }
            Ok(())
        })?;
        Ok(originals.expire_before(usize::MAX)?)
    }

    fn make(&self, Job { index, patch }: Job, originals: &Originals<'_>) -> Result<(usize, Made)> {
        let transfer = &self.list.transfers[index];
        let made = if self.streamed_weight(transfer, &patch).is_some() {
            Made::Rehearsed(self.rehearse(transfer, patch, originals)?)
        } else {
            let read = |buffer: &mut [u8], first| originals.read(buffer, first);
            let source = io::load(&self.list.source(transfer), read)?;
            Made::Whole(self.produce(transfer, source, &patch)?)
        };
        Ok((index, made))
    }

    /// Each with its weight. An error ends them, or a later batch's would count as the failed one's.
    fn jobs(
        &self,
        batches: &[Batch],
        patches: &mut Patches<'_>,
    ) -> impl Iterator<Item = (u64, Result<Job>)> {
        let weighed = |job: Job| {
            let transfer = &self.list.transfers[job.index];
            let weight = self.streamed_weight(transfer, &job.patch);
            (weight.unwrap_or(transfer.memory_bytes()), Ok(job))
        };
        let mut has_failed = false;
        let by_batch = batches.iter().map_while(move |batch| {
            let fetched = (!has_failed).then(|| self.fetch_jobs(batch, patches))?;
            has_failed = fetched.is_err();
            Some(match fetched {
                Ok(jobs) => Vec::from_iter(jobs.into_iter().map(weighed)),
                Err(error) => vec![(0, Err(error))],
            })
        });
        by_batch.flatten()
    }

    /// Gives them wave by wave, and in each the slow ones first. The package is read forwards.
    fn fetch_jobs(&self, batch: &Batch, patches: &mut Patches<'_>) -> Result<Vec<Job>> {
        let waves = batch.waves.iter().enumerate();
        let wave_of = BTreeMap::from_iter(
            waves.flat_map(|(number, wave)| wave.iter().map(move |&index| (index, number))),
        );
        let mut jobs = BTreeMap::new();
        for (index, wave) in wave_of {
            let transfer = &self.list.transfers[index];
            let patch = patches.fetch(transfer)?;
            let turn = (wave, Reverse(slowness(transfer, &patch)), index);
            jobs.insert(turn, Job { index, patch });
        }
        Ok(Vec::from_iter(jobs.into_values()))
    }
}
