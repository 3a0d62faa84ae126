//! Orders transfers so that no block is read after it is written, within the room in the cache.
//!
//! Blocks that a transfer overwrites and others still need are stashed first. The transfer that goes
//! next is the one that leaves the least in the cache, so stashes are made only for cycles and are
//! soon freed. Where the cache cannot hold one, its reader is given up and sent as new data.

use std::collections::{BTreeMap, BTreeSet};

use super::draft::Transfer;
use crate::blocks::RangeSet;

pub struct Stash {
    /// An index into the transfers.
    pub reader: usize,
    /// In the order that the reader's source has them.
    pub blocks: RangeSet,
}

pub struct Step {
    /// What is saved just before the transfer runs.
    pub stashes: Vec<Stash>,
    /// An index into the transfers.
    pub transfer: usize,
}

#[derive(Default)]
pub struct Schedule {
    pub steps: Vec<Step>,
    /// The transfers that are in no step.
    pub given_up: Vec<usize>,
}

#[derive(Default)]
struct Node {
    /// What it overwrites of the sources of transfers that are still to run, by reader.
    endangers: BTreeMap<usize, RangeSet>,
    /// The number of those blocks.
    cost: u64,
    /// The transfers that overwrite its source.
    writers: BTreeSet<usize>,
    /// The blocks stashed for it so far.
    stashed: u64,
    own_need: u64,
}

struct Scheduler {
    nodes: Vec<Node>,
    /// The transfers still to run, by [`Self::rank`].
    waiting: BTreeSet<(i64, u64, usize)>,
    held: u64,
    schedule: Schedule,
}

pub fn schedule(transfers: &[Transfer], cache_blocks: u64) -> Schedule {
    let mut scheduler = Scheduler {
        nodes: graph(transfers),
        waiting: BTreeSet::new(),
        held: 0,
        schedule: Schedule::default(),
    };
    scheduler.waiting = (0..transfers.len())
        .map(|index| scheduler.rank(index))
        .collect();
    while let Some(&(_, cost, next)) = scheduler.waiting.first() {
        let node = &scheduler.nodes[next];
        let least = scheduler.held + node.own_need;
        if least + cost <= cache_blocks {
            scheduler.run(next);
            continue;
        }
        let readers = node.endangers.iter().filter(|_| least <= cache_blocks);
        let neediest = readers.max_by_key(|(_, blocks)| blocks.blocks());
        let victim = neediest.map_or(next, |(&reader, _)| reader);
        scheduler.retire(victim);
        scheduler.schedule.given_up.push(victim);
    }
    let mut schedule = scheduler.schedule;
    let given_up = BTreeSet::from_iter(&schedule.given_up);
    for step in &mut schedule.steps {
        step.stashes
            .retain(|stash| !given_up.contains(&stash.reader));
    }
    schedule
}

fn graph(transfers: &[Transfer]) -> Vec<Node> {
    let mut writers = BTreeMap::new();
    for (index, transfer) in transfers.iter().enumerate() {
        writers.extend(
            transfer
                .target
                .iter()
                .map(|range| (range.end, (range.start, index))),
        );
    }
    let mut nodes = Vec::from_iter(transfers.iter().map(|_| Node::default()));
    for (reader, transfer) in transfers.iter().enumerate() {
        nodes[reader].own_need = transfer.own_cache_blocks();
        for read in transfer.source.iter() {
            let later = writers.range(read.start + 1..);
            let overlapping = later.take_while(|(_, (start, _))| *start < read.end);
            for (&end, &(start, writer)) in overlapping.filter(|(_, (_, writer))| *writer != reader)
            {
                let blocks = start.max(read.start)..end.min(read.end);
                nodes[writer].cost += blocks.end - blocks.start;
                nodes[writer]
                    .endangers
                    .entry(reader)
                    .or_default()
                    .push(blocks);
                nodes[reader].writers.insert(writer);
            }
        }
    }
    nodes
}

impl Scheduler {
    /// What it adds to the cache less what it frees, and then what it adds.
    fn rank(&self, index: usize) -> (i64, u64, usize) {
        let node = &self.nodes[index];
        (node.cost as i64 - node.stashed as i64, node.cost, index)
    }

    fn change(&mut self, index: usize, change: impl FnOnce(&mut Node)) {
        if self.waiting.remove(&self.rank(index)) {
            change(&mut self.nodes[index]);
            self.waiting.insert(self.rank(index));
        }
    }

    fn run(&mut self, transfer: usize) {
        let mut stashes = Vec::new();
        for (reader, blocks) in std::mem::take(&mut self.nodes[transfer].endangers) {
            self.held += blocks.blocks();
            self.change(reader, |node| node.stashed += blocks.blocks());
            stashes.push(Stash { reader, blocks });
        }
        self.schedule.steps.push(Step { stashes, transfer });
        self.retire(transfer);
    }

    /// From now on, nothing need be kept for this transfer.
    fn retire(&mut self, index: usize) {
        self.waiting.remove(&self.rank(index));
        self.held -= self.nodes[index].stashed;
        for writer in std::mem::take(&mut self.nodes[index].writers) {
            self.change(writer, |node| {
                node.cost -= node
                    .endangers
                    .remove(&index)
                    .map_or(0, |blocks| blocks.blocks());
            });
        }
    }
}
