//! Which writes of a transfer list destroy which sources.

use std::collections::BTreeMap;
use std::ops::Range;

use super::list::{Command, Content, Origin, Transfer, TransferList};
use super::{BlockSet, Error, RangeSet, Result};

/// Blocks that one transfer overwrites and another, or the same one, reads.
#[derive(Debug)]
pub struct Hazard {
    /// An index into [`TransferList::transfers`].
    pub reader: usize,
    /// The stash that the reader gets them through, if any.
    pub stash: Option<usize>,
    pub blocks: Range<u64>,
}

/// The first line that breaks the promises of Android's generator, if any does.
///
/// Those are that every source is original data, and that a transfer's result is final. A list
/// that keeps them can run in any order, and be resumed by its hashes alone.
pub fn first_irregular_line(list: &TransferList) -> Option<usize> {
    // What has been written; what may not be written again; and what no transfer may write.
    let (mut written, mut transferred, mut filled) = <(BlockSet, BlockSet, BlockSet)>::default();
    let mut has_tree = false;
    list.commands()
        .into_iter()
        .find_map(|command| match command {
            Command::Stash(_, stash) => {
                (stash.last_use.is_some() && written.overlaps(&stash.ranges)).then_some(stash.line)
            }
            Command::Transfer(transfer) => {
                let is_irregular = has_tree
                    || transfer
                        .device_source()
                        .is_some_and(|source| written.overlaps(source))
                    || transferred.overlaps(&transfer.target)
                    || filled.overlaps(&transfer.target);
                written.extend(&transfer.target);
                transferred.extend(&transfer.target);
                is_irregular.then_some(transfer.line)
            }
            Command::Fill(fill) => {
                written.extend(&fill.target);
                match fill.content {
                    Content::New => filled.extend(&fill.target),
                    Content::HashTree(_) => has_tree = true,
                    Content::Zero | Content::Erased => {}
                }
                transferred.overlaps(&fill.target).then_some(fill.line)
            }
        })
}

/// For each transfer of a regular list, the hazards that its write causes.
pub fn find(list: &TransferList) -> Result<Vec<Vec<Hazard>>> {
    let mut writers = BTreeMap::new();
    for (index, transfer) in list.transfers.iter().enumerate() {
        writers.extend(
            transfer
                .target
                .iter()
                .map(|range| (range.end, (range.start, index))),
        );
    }
    let mut hazards: Vec<Vec<Hazard>> = list.transfers.iter().map(|_| Vec::new()).collect();
    let mut count = 0;
    for (reader, transfer) in list.transfers.iter().enumerate() {
        for part in &transfer.parts {
            let stash = match part.origin {
                Origin::Stash(index) => Some(index),
                Origin::Device(_) => None,
            };
            for read in list.origin(part).iter() {
                let later = writers.range(read.start + 1..);
                for (&end, &(start, writer)) in
                    later.take_while(|(_, (start, _))| *start < read.end)
                {
                    let blocks = start.max(read.start)..end.min(read.end);
                    hazards[writer].push(Hazard {
                        reader,
                        stash,
                        blocks,
                    });
                    count += 1;
                }
                if count > RangeSet::MAX_RANGES {
                    return Err(Error::TooTangled);
                }
            }
        }
    }
    Ok(hazards)
}

/// The most blocks that the cache must hold at once, when it holds no more than it has to.
pub fn least_cache_blocks(list: &TransferList) -> u64 {
    peak_blocks(list, |transfer| transfer.own_overlap().blocks())
}

/// The most blocks that are stashed at once.
pub fn most_stashed_blocks(list: &TransferList) -> u64 {
    peak_blocks(list, |_| 0)
}

/// The peak of the stashes that are still to be read, and what a transfer needs beside them.
fn peak_blocks(list: &TransferList, beside: impl Fn(&Transfer) -> u64) -> u64 {
    let mut releases: BTreeMap<usize, u64> = BTreeMap::new();
    let (mut held, mut peak) = (0, 0);
    for command in list.commands() {
        match command {
            Command::Stash(_, stash) => {
                if let Some(last_use) = stash.last_use {
                    held += stash.ranges.blocks();
                    *releases.entry(last_use).or_default() += stash.ranges.blocks();
                }
            }
            Command::Transfer(transfer @ Transfer { line, .. }) => {
                peak = peak.max(held + beside(transfer));
                held -= releases.remove(line).unwrap_or(0);
            }
            Command::Fill(_) => {}
        }
    }
    peak
}
