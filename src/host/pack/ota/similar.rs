//! Finds the old blocks that changed blocks came from, without knowing the filesystem.

use std::collections::BTreeSet;

use super::survey::{Fate, Source};
use crate::blocks::{BLOCK, RangeSet};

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
