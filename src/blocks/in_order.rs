//! Runs a list line by line, with its stashes in memory. This is for lists that cannot be resumed:
//! those of versions 1 and 2, which have no hashes, and those that read what they wrote.

use std::collections::BTreeMap;

use super::fill::{self, NewData};
use super::io::{self, Writer};
use super::list::{Command, Origin, Transfer};
use super::ranges::in_bytes;
use super::{BlockSet, Error, Patches, Result, Update};
use crate::patch;
use crate::support::memory;

impl Update<'_> {
    /// Checks the transfers whose sources are original data, before anything is written.
    pub(super) fn check_in_order(&self) -> Result<()> {
        let size = self.device.size()?;
        self.check_fit(self.list.source_size(), size)?;
        let (mut written, mut stashed) = (BlockSet::default(), 0);
        let mut releases: BTreeMap<usize, u64> = BTreeMap::new();
        for command in self.list.commands() {
            match command {
                Command::Transfer(transfer) => {
                    if !written.overlaps(&self.list.source(transfer))
                        && !self.is_done(transfer, size)?
                    {
                        self.check_source(transfer, size, io::reading(self.device))?;
                    }
                    written.extend(&transfer.target);
                    stashed -= releases.remove(&transfer.line).unwrap_or(0);
                }
                Command::Fill(fill) => written.extend(&fill.target),
                Command::Stash(_, stash) => {
                    let Some(last_use) = stash.last_use else {
                        continue;
                    };
                    *releases.entry(last_use).or_default() += stash.ranges.bytes();
                    stashed += stash.ranges.bytes();
                    if stashed > patch::MAX_SIZE {
                        return Err(Error::TooMuchStashed(stashed));
                    }
                }
            }
        }
        Ok(())
    }

    pub(super) fn run_in_order(
        &self,
        new_data: &mut NewData<'_>,
        patches: &mut Patches<'_>,
        writer: &mut Writer<'_>,
    ) -> Result<()> {
        let size = self.device.size()?;
        let mut stashes = BTreeMap::new();
        for command in self.list.commands() {
            match command {
                Command::Fill(fill) => {
                    fill::run(fill, &BlockSet::default(), new_data, writer, self.resources)?
                }
                Command::Stash(_, stash) if stash.last_use.is_none() => {}
                Command::Stash(index, stash) => {
                    stashes.insert(index, io::load(&stash.ranges, io::reading(self.device))?);
                }
                Command::Transfer(transfer) => {
                    if self.is_done(transfer, size)? {
                        writer.advance(transfer.target.bytes());
                    } else {
                        let source = self.gather(transfer, &stashes)?;
                        let result = self.produce(transfer, source, &patches.fetch(transfer)?)?;
                        writer.write(&transfer.target, &result)?;
                    }
                    for part in &transfer.parts {
                        if let Origin::Stash(index) = part.origin
                            && self.list.stashes[index].last_use == Some(transfer.line)
                        {
                            stashes.remove(&index);
                        }
                    }
                }
            }
        }
        Ok(())
    }

    fn gather(&self, transfer: &Transfer, stashes: &BTreeMap<usize, Vec<u8>>) -> Result<Vec<u8>> {
        let mut source = memory::zeroed(transfer.source_bytes())?;
        for part in &transfer.parts {
            let loaded;
            let mut data = match &part.origin {
                Origin::Stash(index) => &stashes[index][..],
                Origin::Device(ranges) => {
                    loaded = io::load(ranges, io::reading(self.device))?;
                    &loaded[..]
                }
            };
            for place in part.positions.iter().map(|range| in_bytes(&range)) {
                let run;
                (run, data) = data.split_at((place.end - place.start) as usize);
                source[place.start as usize..place.end as usize].copy_from_slice(run);
            }
        }
        Ok(source)
    }
}
