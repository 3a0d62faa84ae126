//! The text of a transfer list, with the patch entry that it refers to.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;

use anyhow::Result;

use super::draft::Transfer;
use super::order::Schedule;
use super::{in_parts, read_blocks};
use crate::blocks::RangeSet;
use crate::host::image::Image;
use crate::support::digest::Sha1;

/// The most blocks in a `new` or `zero`. Stock syncs and moves the progress bar after each.
const FILL_BLOCKS: u64 = 1024;

#[derive(Default)]
pub struct List {
    commands: Vec<String>,
    written_blocks: u64,
    /// How many transfers wait for each stash. Equal data has one name, and so is stashed once.
    stash_users: BTreeMap<Sha1, usize>,
    held_blocks: u64,
    peak_stashes: usize,
    /// The most that the cache holds at once, the way stock uses it.
    pub peak_blocks: u64,
}

/// What a list's transfers are written from.
pub struct Material<'a> {
    pub source: &'a Image,
    pub target: &'a Image,
    pub transfers: &'a [Transfer],
    pub patches: &'a File,
}

impl List {
    pub fn text(&self) -> String {
        let (written, stashes, stashed) =
            (self.written_blocks, self.peak_stashes, self.peak_blocks);
        let commands =
            String::from_iter(self.commands.iter().map(|command| format!("{command}\n")));
        format!("4\n{written}\n{stashes}\n{stashed}\n{commands}")
    }

    /// Adds `new` or `zero` commands. They come after the transfers, which may read their blocks.
    pub fn fill(&mut self, command: &str, blocks: &RangeSet) {
        for part in in_parts(blocks, FILL_BLOCKS) {
            self.commands.push(format!("{command} {part}"));
        }
        self.written_blocks += blocks.blocks();
    }

    /// Adds the transfers, and writes their patches in the order of use: one forward pass reads them.
    pub fn transfer(&mut self, schedule: &Schedule, from: &Material, mut out: &File) -> Result<()> {
        let hash = |image, blocks| read_blocks(image, blocks).map(|data| Sha1::of(&data));
        let mut stashed_for = BTreeMap::<usize, Vec<(Sha1, &RangeSet)>>::new();
        let mut offset = 0;
        for step in &schedule.steps {
            for stash in &step.stashes {
                let name = hash(from.source, &stash.blocks)?;
                self.stash(name, &stash.blocks);
                stashed_for
                    .entry(stash.reader)
                    .or_default()
                    .push((name, &stash.blocks));
            }
            let transfer = &from.transfers[step.transfer];
            let stashes = stashed_for.remove(&step.transfer).unwrap_or_default();
            let before = hash(from.source, &transfer.source)?;
            let head = match &transfer.patch {
                None => format!("move {before}"),
                Some(patch) => {
                    let mut bytes = vec![0; (patch.bytes.end - patch.bytes.start) as usize];
                    from.patches.read_exact_at(&mut bytes, patch.bytes.start)?;
                    out.write_all(&bytes)?;
                    let (start, after) = (offset, hash(from.target, &transfer.target)?);
                    offset += bytes.len() as u64;
                    format!("{} {start} {} {before} {after}", patch.command, bytes.len())
                }
            };
            let source = describe_source(&transfer.source, &stashes);
            self.commands
                .push(format!("{head} {} {source}", transfer.target));
            self.written_blocks += transfer.target.blocks();
            let needed = self.held_blocks + transfer.own_cache_blocks();
            self.peak_blocks = self.peak_blocks.max(needed);
            for (name, blocks) in stashes {
                self.free(name, blocks);
            }
        }
        Ok(())
    }

    fn stash(&mut self, name: Sha1, blocks: &RangeSet) {
        let users = self.stash_users.entry(name).or_default();
        *users += 1;
        if *users == 1 {
            self.held_blocks += blocks.blocks();
            self.commands.push(format!("stash {name} {blocks}"));
        }
        self.peak_stashes = self.peak_stashes.max(self.stash_users.len());
    }

    fn free(&mut self, name: Sha1, blocks: &RangeSet) {
        self.stash_users.entry(name).and_modify(|users| *users -= 1);
        if self.stash_users[&name] == 0 {
            self.stash_users.remove(&name);
            self.held_blocks -= blocks.blocks();
            self.commands.push(format!("free {name}"));
        }
    }
}

/// The block count, what is read from the device, and where that and each stash go in the source.
fn describe_source(source: &RangeSet, stashes: &[(Sha1, &RangeSet)]) -> String {
    let count = source.blocks();
    if stashes.is_empty() {
        return format!("{count} {source}");
    }
    let mut positions: BTreeMap<u64, u64> = source.iter().flatten().zip(0..).collect();
    let mut stashed = String::new();
    for (name, blocks) in stashes {
        let taken = blocks
            .iter()
            .flatten()
            .filter_map(|block| positions.remove(&block));
        stashed += &format!(" {name}:{}", RangeSet::from_iter(taken));
    }
    if positions.is_empty() {
        return format!("{count} -{stashed}");
    }
    let direct = source
        .iter()
        .flatten()
        .filter(|block| positions.contains_key(block));
    let places = RangeSet::from_iter(direct.clone().map(|block| positions[&block]));
    format!("{count} {} {places}{stashed}", RangeSet::from_iter(direct))
}
