//! Runs a list line by line. This is for lists that cannot be resumed: those of versions 1 and 2,
//! which have no hashes, and those that read what they wrote.

use super::fill;
use super::io::{self, Meter, Progress, Writer};
use super::list::{Command, Origin, Transfer};
use super::new_data::NewData;
use super::stashes::Stashes;
use super::{BLOCK, BlockSet, Patches, Result, Update};
use crate::support::memory;

impl Update<'_> {
    /// Checks the transfers whose sources are original data, before anything is written.
    pub(super) fn check_in_order(&self, progress: Progress<'_>) -> Result<()> {
        let size = self.device.size()?;
        self.check_fit(self.list.source_size(), size)?;
        let hashed = |transfer: &Transfer| transfer.hashes.map_or(0, |_| transfer.source_bytes());
        let mut meter = Meter::start(progress, self.list.transfers.iter().map(hashed).sum());
        let mut written = BlockSet::default();
        for command in self.list.commands() {
            match command {
                Command::Transfer(transfer) => {
                    if !written.overlaps(&self.list.source(transfer))
                        && !self.is_done(transfer, size)?
                    {
                        self.check_source(transfer, size, io::reading(self.device))?;
                    }
                    written.extend(&transfer.target);
                    meter.advance(hashed(transfer));
                }
                Command::Fill(fill) => written.extend(&fill.target),
                Command::Stash(..) => {}
            }
        }
        Ok(())
    }

    pub(super) fn run_in_order(
        &self,
        stashes: &mut Stashes<'_>,
        new_data: &mut NewData<'_>,
        patches: &mut Patches<'_>,
        writer: &mut Writer<'_, '_>,
    ) -> Result<()> {
        let size = self.device.size()?;
        for command in self.list.commands() {
            match command {
                Command::Fill(fill) => {
                    fill::run(fill, &BlockSet::default(), new_data, writer, self.resources)?
                }
                Command::Stash(_, stash) if stash.last_use.is_none() => {}
                Command::Stash(index, stash) => {
                    stashes.put(index, &stash.ranges, io::reading(self.device))?;
                }
                Command::Transfer(transfer) => {
                    if self.is_done(transfer, size)? {
                        writer.meter.advance(transfer.target.bytes());
                    } else {
                        let source = self.gather(transfer, stashes)?;
                        let result = self.produce(transfer, source, &patches.fetch(transfer)?)?;
                        writer.write(&transfer.target, &result)?;
                    }
                    for part in &transfer.parts {
                        if let Origin::Stash(index) = part.origin
                            && self.list.stashes[index].last_use == Some(transfer.line)
                        {
                            stashes.release(index);
                        }
                    }
                }
            }
        }
        Ok(())
    }

    fn gather(&self, transfer: &Transfer, stashes: &Stashes<'_>) -> Result<Vec<u8>> {
        let mut source = memory::zeroed(transfer.source_bytes())?;
        for part in &transfer.parts {
            match &part.origin {
                Origin::Stash(index) => stashes.get(*index, &part.positions, &mut source)?,
                Origin::Device(ranges) => {
                    let mut positions = part.positions.iter().flatten();
                    io::stream(ranges, io::reading(self.device), |data| {
                        for (block, position) in data.chunks(BLOCK as usize).zip(&mut positions) {
                            source[(position * BLOCK) as usize..][..block.len()]
                                .copy_from_slice(block);
                        }
                        Ok(())
                    })?;
                }
            }
        }
        Ok(source)
    }
}
