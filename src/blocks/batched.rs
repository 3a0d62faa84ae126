//! Runs the transfers of a regular list so that a power cut at any moment loses nothing.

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
use crate::support::parallel;

/// A result that has passed its check.
enum Made {
    Whole(Vec<u8>),
    Rehearsed(Rehearsed),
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

        let jobs = batches.iter().flat_map(|batch| self.jobs(batch, patches));
        let produce = |job: Result<(usize, Vec<u8>)>| {
            let (index, patch) = job?;
            let transfer = &transfers[index];
            if self.streamed_weight(transfer, &patch).is_some() {
                return self
                    .rehearse(transfer, patch, originals)
                    .map(Made::Rehearsed);
            }
            let source = self.list.source(transfer);
            let source = io::load(&source, |buffer: &mut [u8], first| {
                originals.read(buffer, first)
            })?;
            self.produce(transfer, source, &patch).map(Made::Whole)
        };
        parallel::ordered(self.resources, jobs, produce, |results| -> Result<()> {
            for batch in batches {
                originals.expire_before(batch.first_line)?;
                originals.save(&batch.saves, self.resources)?;
                for wave in &batch.waves {
                    for &index in wave {
                        let transfer = &transfers[index];
                        match results.next().expect("every transfer has a job")? {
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

    /// A batch's transfers in the order of writing, each with its weight and its patch.
    #[allow(clippy::type_complexity)]
    fn jobs(
        &self,
        batch: &Batch,
        patches: &mut Patches<'_>,
    ) -> Vec<(u64, Result<(usize, Vec<u8>)>)> {
        let order = batch.waves.iter().flatten().copied();
        let mut fetched = BTreeMap::new();
        fetched.extend(order.clone().map(|index| (index, Vec::new())));
        for (&index, patch) in &mut fetched {
            match patches.fetch(&self.list.transfers[index]) {
                Ok(data) => *patch = data,
                Err(error) => return vec![(0, Err(error))],
            }
        }
        let job = |index| {
            let patch = fetched.remove(&index).unwrap_or_default();
            let transfer: &Transfer = &self.list.transfers[index];
            let weight = self.streamed_weight(transfer, &patch);
            (
                weight.unwrap_or(transfer.memory_bytes()),
                Ok((index, patch)),
            )
        };
        order.map(job).collect()
    }
}
