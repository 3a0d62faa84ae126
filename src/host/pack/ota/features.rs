//! An index of an image's blocks by what they hold.
//!
//! A block's features are hashes of short stretches of it, picked by their own value, so the same
//! stretches are picked wherever the data has shifted to.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::{deflate, is_zero};
use crate::blocks::BLOCK;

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

pub fn of_block(block: &[u8], spacing: u64) -> Vec<u32> {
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

/// Features are spread evenly, and buckets keep their order.
fn bucket(feature: u32, buckets: usize) -> usize {
    ((u64::from(feature) * buckets as u64) >> 32) as usize
}

pub struct Index {
    /// Each feature with a block that has it, sorted.
    owners: Vec<(u32, u32)>,
    /// Where each bucket starts in `owners`. Bisecting them all would miss the cache at every step.
    starts: Vec<u32>,
    pub spacing: u64,
}

impl Index {
    pub fn new(mut owners: Vec<(u32, u32)>, spacing: u64) -> Self {
        owners.sort_unstable();
        let buckets = owners.len() / 8 + 1;
        let mut starts = vec![0; buckets + 1];
        for &(feature, _) in &owners {
            starts[bucket(feature, buckets) + 1] += 1;
        }
        for index in 1..starts.len() {
            starts[index] += starts[index - 1];
        }
        Self {
            owners,
            starts,
            spacing,
        }
    }

    fn owners_of(&self, feature: u32) -> &[(u32, u32)] {
        let bucket = bucket(feature, self.starts.len() - 1);
        let near = &self.owners[self.starts[bucket] as usize..self.starts[bucket + 1] as usize];
        let rest = &near[near.partition_point(|owner| owner.0 < feature)..];
        &rest[..rest.partition_point(|owner| owner.0 == feature)]
    }

    /// The few old blocks that share the most features with this one, best first, and how many.
    pub fn resembling(&self, block: &[u8]) -> Vec<(u64, u32)> {
        let mut votes = BTreeMap::<u64, u32>::new();
        for feature in of_block(block, self.spacing) {
            let owners = self.owners_of(feature);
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
