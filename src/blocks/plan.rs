//! Groups the pending transfers of a regular list into batches that share their syncs.
//!
//! A batch first saves the sources that it endangers, then writes in waves, each ended by a sync.
//! A write needs no save when its victim ran in an earlier wave, so a chain in which every transfer
//! overwrites its predecessor's source saves one source in every [`Tuning::waves`].

use std::collections::{BTreeMap, BTreeSet};

use super::hazards::Hazard;
use super::highest::Highest;
use super::holdings::{Holdings, Layout, Save};
use super::{RangeSet, TransferList};

/// The size of batches. Any values are safe; these only trade syncs against writes to the cache.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    pub waves: usize,
    /// A batch ends once it writes this many blocks.
    pub batch_blocks: u64,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            waves: 10,
            batch_blocks: 32 << 10,
        }
    }
}

/// A batch's patches are fetched together, in one forward pass over the package.
const BATCH_PATCH_BYTES: u64 = 4 << 20;

#[derive(Debug, Default)]
pub struct Batch {
    /// Every transfer before this line is durable when the batch starts.
    pub first_line: usize,
    pub saves: Vec<Save>,
    /// Indices into [`TransferList::transfers`], ascending in each wave.
    pub waves: Vec<Vec<usize>>,
}

pub struct Planner<'a> {
    pub list: &'a TransferList,
    pub hazards: &'a [Vec<Hazard>],
    /// For each transfer, whether its result is still to be written.
    pub is_pending: &'a [bool],
    pub held: Holdings<()>,
    /// Blocks of cache beyond the least that the list needs. Packed files use only these, so that
    /// whatever a cut leaves behind, a rerun can finish one transfer at a time.
    pub spare_blocks: u64,
    /// False if a power cut empties the cache. Then a save protects nothing, so only those are made
    /// that the list itself asks for, and each is needed for as short a time as its order allows.
    pub saves_last: bool,
    pub tuning: Tuning,
}

#[derive(Default)]
struct Draft {
    batch: Batch,
    wave_of: BTreeMap<usize, usize>,
    /// Each block to pack, and the last line that needs it.
    packed: Highest<usize>,
    packed_blocks: u64,
    /// At least as many as the packed blocks make.
    packed_ranges: u64,
    written_blocks: u64,
    patch_bytes: u64,
}

impl Planner<'_> {
    pub fn plan(mut self) -> Vec<Batch> {
        let indices = 0..self.list.transfers.len();
        let mut pending = indices.filter(|&index| self.is_pending[index]).peekable();
        let mut batches = Vec::new();
        while let Some(&first) = pending.peek() {
            let mut draft = Draft::default();
            draft.batch.first_line = self.list.transfers[first].line;
            self.held.expire_before(draft.batch.first_line);
            let mut last = first;
            while let Some(index) = pending.next_if(|&index| self.try_add(&mut draft, index)) {
                last = index;
            }
            batches.push(self.close(draft, self.list.transfers[last].line));
        }
        batches
    }

    /// Always succeeds on an empty draft.
    fn try_add(&mut self, draft: &mut Draft, index: usize) -> bool {
        let is_first = draft.wave_of.is_empty();
        if !is_first
            && (draft.written_blocks >= self.tuning.batch_blocks
                || draft.patch_bytes >= BATCH_PATCH_BYTES
                || (!self.saves_last && self.held.saves().next().is_some()))
        {
            return false;
        }
        let (wave, to_save) = self.choose_wave(draft, index);
        let mut endangered = Highest::default();
        for hazard in &to_save {
            let line = self.list.transfers[hazard.reader].line;
            endangered.raise(hazard.blocks.clone(), line);
        }
        // No other transfer writes these blocks, so the draft has none of them yet.
        let added = endangered.iter().map(|(run, _)| run.end - run.start);
        let blocks = draft.packed_blocks + added.sum::<u64>();
        // Splitting by lifetime can cut each hazard's range in two, and makes up to two headers.
        let ranges = draft.packed_ranges + 2 * to_save.len() as u64;
        let needed = blocks + Save::header_blocks(ranges) + 1;
        let may_pack = self.saves_last && self.held.packed_blocks() + needed <= self.spare_blocks;
        if to_save.is_empty() || may_pack {
            for (run, until) in endangered.iter() {
                draft.packed.raise(run, until);
            }
            (draft.packed_blocks, draft.packed_ranges) = (blocks, ranges);
        } else if is_first {
            let units = to_save.iter().map(|hazard| hazard.stash).collect();
            self.save_by_line(draft, index, units);
        } else {
            return false;
        }
        let transfer = &self.list.transfers[index];
        draft.written_blocks += transfer.target.blocks();
        draft.patch_bytes += transfer
            .patch
            .as_ref()
            .map_or(0, |patch| patch.end - patch.start);
        draft.wave_of.insert(index, wave);
        true
    }

    /// Picks the transfer's wave, and returns the hazards that waiting for it does not remove.
    fn choose_wave(&self, draft: &Draft, index: usize) -> (usize, Vec<&Hazard>) {
        let is_open = |hazard: &&Hazard| {
            let line = self.list.transfers[hazard.reader].line;
            self.is_pending[hazard.reader]
                && line >= draft.batch.first_line
                && !self.held.covers(&hazard.blocks, line)
        };
        let mut open: Vec<&Hazard> = self.hazards[index].iter().filter(is_open).collect();
        let victim_wave = |hazard: &Hazard| draft.wave_of.get(&hazard.reader).copied();
        let after_victims = open
            .iter()
            .filter_map(|hazard| victim_wave(hazard))
            .map(|wave| wave + 1)
            .max();
        let wave = after_victims
            .filter(|&wave| wave < self.tuning.waves)
            .unwrap_or(0);
        open.retain(|hazard| victim_wave(hazard).is_none_or(|victim| victim >= wave));
        (wave, open)
    }

    /// Saves whole stashes, and for `None` the transfer's own overlap, in the room that the list states.
    fn save_by_line(&mut self, draft: &mut Draft, index: usize, units: BTreeSet<Option<usize>>) {
        let transfer = &self.list.transfers[index];
        for unit in units {
            let (line, ranges, until) = match unit.map(|stash| &self.list.stashes[stash]) {
                Some(stash) => (
                    stash.line,
                    stash.ranges.clone(),
                    stash.last_use.unwrap_or(0),
                ),
                None => (transfer.line, transfer.own_overlap(), transfer.line),
            };
            self.hold(
                &mut draft.batch,
                Save {
                    layout: Layout::Line(line),
                    ranges,
                    until,
                },
            );
        }
    }

    fn hold(&mut self, batch: &mut Batch, save: Save) {
        self.held.add(save.clone(), ());
        batch.saves.push(save);
    }

    fn close(&mut self, draft: Draft, last_line: usize) -> Batch {
        let Draft {
            mut batch,
            wave_of,
            packed,
            ..
        } = draft;
        // Two files, so that a few long-lived blocks do not keep the others in the cache.
        for outlives_batch in [false, true] {
            let blocks = packed
                .iter()
                .filter(|&(_, until)| (until > last_line) == outlives_batch);
            if let Some(until) = blocks.clone().map(|(_, until)| until).max() {
                let ranges: RangeSet = blocks.map(|(run, _)| run).collect();
                self.hold(
                    &mut batch,
                    Save {
                        layout: Layout::Packed,
                        ranges,
                        until,
                    },
                );
            }
        }
        for (index, wave) in wave_of {
            batch
                .waves
                .resize(batch.waves.len().max(wave + 1), Vec::new());
            batch.waves[wave].push(index);
        }
        batch
    }
}
