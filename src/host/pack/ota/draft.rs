//! Groups a new image's blocks into commands of bounded size.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use super::survey::Fate;
use crate::blocks::{BlockSet, RangeSet};

/// A command reaches across a gap of this many blocks, since another would cost more.
const MAX_GAP: u64 = 16;

/// A `move`, `bsdiff` or `imgdiff`.
pub struct Transfer {
    pub target: RangeSet,
    /// No block is in it twice.
    pub source: RangeSet,
    pub patch: Option<Patch>,
}

impl Transfer {
    /// Stock saves the whole source of a transfer that overwrites any of it.
    pub fn own_cache_blocks(&self) -> u64 {
        let overwrites_source = BlockSet::from(&self.target).overlaps(&self.source);
        u64::from(overwrites_source) * self.source.blocks()
    }
}

pub struct Patch {
    pub command: &'static str,
    /// Where it is among the patches made so far.
    pub bytes: Range<u64>,
}

/// Every block of the new image is in exactly one of these.
#[derive(Default)]
pub struct Draft {
    pub kept: RangeSet,
    pub zero: RangeSet,
    pub moves: Vec<Transfer>,
    /// Each becomes one patch, or new data.
    pub changed: Vec<Range<u64>>,
}

impl Draft {
    /// No command gets more than `limit` blocks.
    pub fn new(fates: &mut [Fate], limit: u64) -> Self {
        forget_repeats(fates, limit);
        let mut draft = Self {
            changed: changed_stretches(fates, limit),
            ..Self::default()
        };
        let mut is_taken = vec![false; fates.len()];
        for stretch in &draft.changed {
            is_taken[stretch.start as usize..stretch.end as usize].fill(true);
        }
        let mut moving = Vec::new();
        for (fate, block) in fates.iter().zip(0..) {
            match *fate {
                _ if is_taken[block as usize] => draft.add_move(&mut moving),
                Fate::Kept => draft.kept.push(block..block + 1),
                Fate::Zero => draft.zero.push(block..block + 1),
                Fate::Moved(origin) => {
                    let is_far = moving
                        .last()
                        .is_some_and(|(last, _)| block - last > MAX_GAP);
                    if is_far || moving.len() as u64 == limit {
                        draft.add_move(&mut moving);
                    }
                    moving.push((block, origin));
                }
                Fate::Changed => unreachable!("every changed block is in a stretch"),
            }
        }
        draft.add_move(&mut moving);
        draft
    }

    fn add_move(&mut self, blocks: &mut Vec<(u64, u64)>) {
        if !blocks.is_empty() {
            self.moves.push(Transfer {
                target: blocks.iter().map(|&(block, _)| block).collect(),
                source: blocks.drain(..).map(|(_, origin)| origin).collect(),
                patch: None,
            });
        }
    }
}

/// Counts a block as changed when one command might otherwise read its origin twice. Such repeats
/// are mostly padding, which compresses to nothing.
fn forget_repeats(fates: &mut [Fate], limit: u64) {
    let (mut recent, mut in_order) = (BTreeSet::new(), VecDeque::new());
    for fate in fates {
        let Fate::Moved(origin) = *fate else { continue };
        if !recent.insert(origin) {
            *fate = Fate::Changed;
            continue;
        }
        in_order.push_back(origin);
        if in_order.len() as u64 >= limit {
            recent.remove(&in_order.pop_front().expect("one was just added"));
        }
    }
}

fn changed_stretches(fates: &[Fate], limit: u64) -> Vec<Range<u64>> {
    let mut stretches: Vec<Range<u64>> = Vec::new();
    for (_, block) in fates
        .iter()
        .zip(0..)
        .filter(|(fate, _)| **fate == Fate::Changed)
    {
        match stretches.last_mut() {
            Some(last) if block - last.end <= MAX_GAP && block - last.start < limit => {
                last.end = block + 1;
            }
            _ => stretches.push(block..block + 1),
        }
    }
    stretches
}
