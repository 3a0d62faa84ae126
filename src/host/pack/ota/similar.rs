//! Finds the old blocks that changed blocks came from, without knowing the filesystem.
//!
//! A block's features are hashes of short stretches of it, picked by their own value, so the same
//! stretches are picked wherever the data has shifted to.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::deflate;
use super::survey::{Fate, Source, is_zero};
use crate::blocks::{BLOCK, RangeSet};

/// Holds the index to about 64 MiB, however large the image.
const FEATURES_PER_IMAGE: u64 = 8 << 20;
/// A feature of more blocks than this says nothing about any of them.
const MAX_OWNERS: usize = 4;

/// Spreads the bits of a number.
const fn mix(number: u64) -> u64 {
    let mixed = number.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9)
}

static MIXED_BYTES: [u64; 256] = {
    let (mut table, mut byte) = ([0; 256], 0);
    while byte < table.len() {
        table[byte] = mix(byte as u64 + 1);
        byte += 1;
    }
    table
};

/// The average bytes between features, for an image of this size.
pub fn spacing(size: u64) -> u64 {
    (size / FEATURES_PER_IMAGE).max(64)
}

pub fn features(block: &[u8], spacing: u64) -> Vec<u32> {
    if is_zero(block) {
        return Vec::new();
    }
    // A compressed file's bytes change throughout, but its name in the archive stays.
    let mut found = Vec::from_iter(deflate::entry_names(block).map(crc32fast::hash));
    let (mut rolling, threshold) = (0u64, u64::MAX / spacing);
    for &byte in block {
        // A byte has left the hash 22 steps later.
        rolling = (rolling << 3).wrapping_add(MIXED_BYTES[usize::from(byte)]);
        if rolling < threshold {
            found.push((mix(rolling) >> 32) as u32);
        }
    }
    found.sort_unstable();
    found.dedup();
    found.truncate(8 + (2 * BLOCK / spacing) as usize);
    found
}

pub struct Index {
    /// Each feature with a block that has it, sorted.
    owners: Vec<(u32, u32)>,
    spacing: u64,
}

impl Index {
    pub fn new(mut owners: Vec<(u32, u32)>, spacing: u64) -> Self {
        owners.sort_unstable();
        Self { owners, spacing }
    }

    /// The few old blocks that share the most features with this one, best first, and how many.
    fn resembling(&self, block: &[u8]) -> Vec<(u64, u32)> {
        let mut votes = BTreeMap::<u64, u32>::new();
        for feature in features(block, self.spacing) {
            let rest = &self.owners[self.owners.partition_point(|owner| owner.0 < feature)..];
            let owners = &rest[..rest.partition_point(|owner| owner.0 == feature)];
            if owners.len() <= MAX_OWNERS {
                for &(_, owner) in owners {
                    *votes.entry(owner.into()).or_default() += 1;
                }
            }
        }
        let mut ranked = Vec::from_iter(votes);
        ranked.sort_by_key(|&(_, count)| Reverse(count));
        ranked.truncate(3);
        // Each stray match would tie the command to one more, and so cost a stash.
        let best = ranked.first().map_or(0, |&(_, count)| count);
        ranked.retain(|&(_, count)| 4 * count > best);
        ranked
    }
}

/// How likely an old block is to help a patch, likeliest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Evidence {
    Identical,
    Resembling,
    /// It is as far from a known origin as the new block is from that one's.
    InLine,
    Beside,
    Faint,
}

/// At most `limit` old blocks for a patch that makes `data`, which starts at block `first`.
pub fn origins(source: &Source, fates: &[Fate], first: u64, data: &[u8], limit: u64) -> RangeSet {
    let exact_shift = |block: u64| match fates.get(block as usize)? {
        Fate::Kept if source.has_data(block) => Some(0),
        Fate::Moved(origin) => Some(*origin as i64 - block as i64),
        _ => None,
    };
    let (mut candidates, mut shifts) = (Vec::new(), Vec::new());
    for (bytes, block) in data.chunks(BLOCK as usize).zip(first..) {
        let mut shift = exact_shift(block);
        candidates.extend(shift.map(|shift| (Evidence::Identical, block as i64 + shift)));
        if shift.is_none() {
            for (origin, votes) in source.index.resembling(bytes) {
                let is_clear = votes > 1 || source.index.spacing > BLOCK / 8;
                let evidence = if is_clear {
                    Evidence::Resembling
                } else {
                    Evidence::Faint
                };
                shift = shift.or(is_clear.then_some(origin as i64 - block as i64));
                candidates.push((evidence, origin as i64));
            }
        }
        shifts.push((block, shift));
    }
    let before = first.checked_sub(1).and_then(exact_shift);
    let after = exact_shift(first + shifts.len() as u64);
    carry_shifts(before, shifts.iter(), &mut candidates);
    carry_shifts(after, shifts.iter().rev(), &mut candidates);
    candidates.sort_unstable();
    let mut chosen = BTreeSet::new();
    let blocks = candidates
        .iter()
        .filter_map(|&(_, block)| u64::try_from(block).ok());
    for block in blocks.filter(|&block| source.has_data(block)) {
        if (chosen.len() as u64) < limit {
            chosen.insert(block);
        }
    }
    chosen.into_iter().collect()
}

/// Guesses that a block has shifted as far as the last one whose shift is known.
fn carry_shifts<'a>(
    start: Option<i64>,
    shifts: impl Iterator<Item = &'a (u64, Option<i64>)>,
    candidates: &mut Vec<(Evidence, i64)>,
) {
    let mut carried = start.unwrap_or(0);
    for &(block, shift) in shifts {
        carried = shift.unwrap_or(carried);
        let origin = block as i64 + carried;
        candidates.push((Evidence::InLine, origin));
        candidates.extend([origin - 1, origin + 1].map(|beside| (Evidence::Beside, beside)));
    }
}
