//! The stashes of a list that runs line by line. All their room is taken before the first write.

use std::collections::BTreeMap;
use std::path::Path;

use super::io::{self, ReadBlocks};
use super::list::Transfer;
use super::names::{self, STATE_DIRECTORY};
use super::{BLOCK, Error, RangeSet, Result, Update, hazards};
use crate::android::cache::Need;
use crate::device::{Access, File, System};
use crate::patch;
use crate::support::memory;

/// Decoders and buffers that come to life later need this much beside large stashes.
const MEMORY_MARGIN: u64 = 24 << 20;

enum Store {
    Memory(Vec<u8>),
    Cache(File),
}

pub struct Stashes<'a> {
    system: &'a dyn System,
    store: Store,
    /// The store's blocks that hold nothing.
    free: Vec<u64>,
    /// Those that hold each stash, by its index.
    taken: BTreeMap<usize, Vec<u64>>,
}

impl<'a> Stashes<'a> {
    /// Fails as [`Self::reserve`] would, and changes nothing.
    pub fn check(update: &Update<'_>, held: u64) -> Result<()> {
        let bytes = hazards::most_stashed_blocks(update.list) * BLOCK;
        if bytes <= update.resources.memory
            || (Need { bytes, held }).check::<Error>(update.system).is_ok()
        {
            return Ok(());
        }
        prove_memory(update, bytes)
    }

    /// Small stashes stay in memory. Large ones go to the cache if it has the room.
    pub fn reserve(update: &Update<'a>) -> Result<Self> {
        let blocks = hazards::most_stashed_blocks(update.list);
        let (system, bytes) = (update.system, blocks * BLOCK);
        let store = if bytes <= update.resources.memory {
            Store::Memory(memory::zeroed(bytes)?)
        } else {
            file_in_cache(update, bytes)
                .map(Store::Cache)
                .or_else(|error| {
                    log::warn!("keeping the stashes in memory, because {error}");
                    prove_memory(update, bytes)?;
                    Ok::<_, Error>(Store::Memory(memory::zeroed(bytes)?))
                })?
        };
        Ok(Self {
            system,
            store,
            free: (0..blocks).rev().collect(),
            taken: BTreeMap::new(),
        })
    }

    pub fn put(&mut self, index: usize, ranges: &RangeSet, read: impl ReadBlocks) -> Result<()> {
        let places = self.taken.entry(index).or_default();
        Ok(io::stream(ranges, read, |data| {
            for block in data.chunks(BLOCK as usize) {
                let place = self.free.pop().expect("the store has room for the peak");
                places.push(place);
                match &mut self.store {
                    Store::Memory(all) => {
                        all[(place * BLOCK) as usize..][..block.len()].copy_from_slice(block)
                    }
                    Store::Cache(file) => file.write_at(block, place * BLOCK)?,
                }
            }
            Ok(())
        })?)
    }

    /// Copies a stash to these blocks of `source`.
    pub fn get(&self, index: usize, positions: &RangeSet, source: &mut [u8]) -> Result<()> {
        for (position, place) in positions.iter().flatten().zip(&self.taken[&index]) {
            let block = &mut source[(position * BLOCK) as usize..][..BLOCK as usize];
            match &self.store {
                Store::Memory(all) => {
                    block.copy_from_slice(&all[(place * BLOCK) as usize..][..BLOCK as usize])
                }
                Store::Cache(file) => file.read_at(block, place * BLOCK)?,
            }
        }
        Ok(())
    }

    pub fn release(&mut self, index: usize) {
        self.free
            .extend(self.taken.remove(&index).unwrap_or_default().iter().rev());
    }
}

impl Drop for Stashes<'_> {
    fn drop(&mut self) {
        if let Store::Cache(file) = &self.store {
            let _ = self.system.remove_file(file.path());
        }
    }
}

fn prove_memory(update: &Update<'_>, bytes: u64) -> Result<()> {
    if bytes > patch::MAX_SIZE {
        return Err(Error::TooMuchStashed(bytes));
    }
    let largest = update
        .list
        .transfers
        .iter()
        .map(Transfer::memory_bytes)
        .max();
    std::hint::black_box(memory::reserve(
        bytes + largest.unwrap_or(0) + MEMORY_MARGIN,
    )?);
    Ok(())
}

/// Filling the file proves its room, also where the cache is RAM.
fn file_in_cache(update: &Update<'_>, bytes: u64) -> Result<File> {
    let (system, directory) = (update.system, Path::new(STATE_DIRECTORY));
    let path = directory.join(names::update_prefix(update.partition, update.list) + "stashes");
    system.remove_if_present(&path)?;
    Need { bytes, held: 0 }.meet::<Error>(system)?;
    system.make_directories(directory)?;
    let filled = system
        .open(&path, Access::Create)
        .and_then(|file| file.zero(0..bytes));
    let opened = filled.and_then(|()| system.open(&path, Access::Update));
    Ok(opened.inspect_err(|_| _ = system.remove_file(&path))?)
}
