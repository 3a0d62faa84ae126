//! Resume state: original blocks kept in the cache. `docs/power-cuts.md` describes the format.

use std::path::{Path, PathBuf};
use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::holdings::{Holdings, Layout, Save};
use super::io;
use super::{BLOCK, RangeSet, TransferList};
use crate::device::write_behind::write_behind;
use crate::device::{Access, Context, File, Result, System, parent_of};
use crate::support::digest::Sha1;
use crate::support::parallel::Resources;

/// Android empties this directory at the next normal boot.
pub const STATE_DIRECTORY: &str = "/cache/recovery";
/// The format's version is part of every name.
const PREFIX: &str = "blocks-v1.";
const FINISHED: &str = "done";

fn short(hash: Sha1) -> String {
    hex::encode(&hash.0[..8])
}

fn partition_prefix(partition: &[u8]) -> String {
    format!("{PREFIX}{}.", short(Sha1::of(partition)))
}

fn update_prefix(partition: &[u8], list: &TransferList) -> String {
    format!("{}{}.", partition_prefix(partition), short(list.id))
}

/// Makes the directory, and all that a killed run left in it, durable.
pub fn prepare_directory(system: &dyn System) -> Result<()> {
    let directory = Path::new(STATE_DIRECTORY);
    system.make_directories(directory)?;
    system.sync_parent(directory)?;
    sync_directory(system)
}

fn sync_directory(system: &dyn System) -> Result<()> {
    let directory = Path::new(STATE_DIRECTORY);
    system.sync_directory(directory).context("sync", directory)
}

/// Leaves the empty file that says that this update was finished.
pub fn note_finished(system: &dyn System, partition: &[u8], list: &TransferList) -> Result<()> {
    let directory = Path::new(STATE_DIRECTORY);
    system.make_directories(directory)?;
    system.open(
        directory.join(update_prefix(partition, list) + FINISHED),
        Access::Create,
    )?;
    prepare_directory(system)
}

/// The state files whose names start with `prefix`, and the room that each takes.
fn files_named(system: &dyn System, prefix: &str) -> Result<Vec<(PathBuf, u64)>> {
    let directory = Path::new(STATE_DIRECTORY);
    let names = match system.list(directory).context("list", directory) {
        Err(error) if error.is_eio() => return Err(error),
        listed => listed.unwrap_or_default(),
    };
    let ours = names
        .iter()
        .filter(|name| name.as_encoded_bytes().starts_with(prefix.as_bytes()));
    ours.map(|name| {
        let path = directory.join(name);
        let size = system.metadata(&path).context("find", &path)?.room();
        Ok((path, size))
    })
    .collect()
}

/// The bytes of cache that resume state takes, for all partitions.
pub fn state_bytes(system: &dyn System) -> Result<u64> {
    Ok(files_named(system, PREFIX)?
        .iter()
        .map(|(_, size)| size)
        .sum())
}

/// Deletes whatever resume state a partition has, from any list.
pub fn forget_partition(system: &dyn System, partition: &[u8]) -> Result<()> {
    let files = files_named(system, &partition_prefix(partition))?;
    files
        .iter()
        .try_for_each(|(path, _)| system.remove_if_present(path).map(drop))
}

/// The partition as it was before the update: the device, under the blocks that the cache holds.
pub struct Originals<'a> {
    system: &'a dyn System,
    device: &'a File,
    /// Names the partition and the list.
    prefix: String,
    held: RwLock<Holdings<PathBuf>>,
    /// This update's files that hold no usable blocks.
    pub rubbish: Vec<(PathBuf, u64)>,
    /// This partition's files from other lists.
    pub foreign: Vec<(PathBuf, u64)>,
    pub was_finished: bool,
}

impl<'a> Originals<'a> {
    /// Takes up what an earlier run of this list on this partition left. Changes nothing.
    pub fn load(
        system: &'a dyn System,
        device: &'a File,
        partition: &[u8],
        list: &TransferList,
    ) -> Result<Self> {
        let (prefix, mut was_finished) = (update_prefix(partition, list), false);
        let (mut held, mut rubbish, mut foreign) = (Holdings::default(), Vec::new(), Vec::new());
        for (path, size) in files_named(system, &partition_prefix(partition))? {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            let Some(fields) = name.strip_prefix(&prefix) else {
                foreign.push((path, size));
                continue;
            };
            was_finished |= fields == FINISHED;
            match read_save(&system.open(&path, Access::Read)?, fields, list)? {
                Some(save) => held.add(save, path),
                None => rubbish.push((path, size)),
            }
        }
        Ok(Self {
            system,
            device,
            prefix,
            held: RwLock::new(held),
            rubbish,
            foreign,
            was_finished,
        })
    }

    pub fn held(&self) -> RwLockReadGuard<'_, Holdings<PathBuf>> {
        self.held.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn holds_blocks(&self) -> bool {
        self.held().saves().next().is_some()
    }

    fn held_mut(&self) -> RwLockWriteGuard<'_, Holdings<PathBuf>> {
        self.held.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// Reads original blocks from `first` on.
    pub fn read(&self, mut buffer: &mut [u8], mut first: u64) -> Result<()> {
        // Held throughout, so that no block is saved and overwritten between the look and the read.
        let held = self.held();
        let end = first + buffer.len() as u64 / BLOCK;
        while first < end {
            let (count, place) = held.locate(first, end);
            let run;
            (run, buffer) = buffer.split_at_mut((count * BLOCK) as usize);
            match place {
                Some((path, slot)) => self
                    .system
                    .open(path, Access::Read)?
                    .read_at(run, slot * BLOCK)?,
                None => self.device.read_at(run, first * BLOCK)?,
            }
            first += count;
        }
        Ok(())
    }

    /// When this returns, the blocks may be overwritten.
    pub fn save(&self, saves: &[Save], resources: Resources) -> Result<()> {
        let draft = Path::new(STATE_DIRECTORY).join(format!("{}draft", self.prefix));
        for save in saves {
            let checksum = self
                .write_draft(&draft, save, resources)
                .inspect_err(|_| _ = self.system.remove_file(&draft))?;
            let layout = match save.layout {
                Layout::Line(line) => line.to_string(),
                Layout::Packed => "packed".to_owned(),
            };
            let path = parent_of(&draft).join(format!(
                "{}{layout}.{}.{checksum:08x}",
                self.prefix, save.until
            ));
            self.system
                .rename(&draft, &path)
                .context("rename", &draft)?;
            self.held_mut().add(save.clone(), path);
        }
        if saves.is_empty() {
            Ok(())
        } else {
            sync_directory(self.system)
        }
    }

    fn write_draft(&self, path: &Path, save: &Save, resources: Resources) -> Result<u32> {
        let file = self.system.open(path, Access::Create)?;
        write_behind(resources, save.ranges.bytes(), &|| file.sync(), |syncer| {
            let (mut checksum, mut offset) = (crc32fast::Hasher::new(), 0);
            let mut append = |data: &[u8]| {
                checksum.update(data);
                file.write_at(data, offset)?;
                syncer.wrote(data.len() as u64);
                offset += data.len() as u64;
                Ok(())
            };
            if save.layout == Layout::Packed {
                append(&header(save))?;
            }
            io::stream(
                &save.ranges,
                |buffer, first| self.read(buffer, first),
                append,
            )?;
            syncer.sync().map(|()| checksum.finalize())
        })
    }

    /// Deletes the files that no transfer from `line` on needs.
    pub fn expire_before(&self, line: usize) -> Result<()> {
        let paths = self.held_mut().expire_before(line);
        paths
            .iter()
            .try_for_each(|path| self.system.remove_if_present(path).map(drop))
    }
}

fn header(save: &Save) -> Vec<u8> {
    let count = save.ranges.ranges().len() as u64;
    let bounds = save
        .ranges
        .iter()
        .flat_map(|range| [range.start, range.end]);
    let mut header: Vec<u8> = [count]
        .into_iter()
        .chain(bounds)
        .flat_map(u64::to_le_bytes)
        .collect();
    header.resize((save.data_start() * BLOCK) as usize, 0);
    header
}

/// Reads what a file holds, if its name, size and checksum agree. `fields` is the end of its name.
fn read_save(file: &File, fields: &str, list: &TransferList) -> Result<Option<Save>> {
    let size = file.size()?;
    let [layout, until, checksum] = fields.split('.').collect::<Vec<_>>()[..] else {
        return Ok(None);
    };
    let (Ok(until), Ok(checksum)) = (until.parse(), u32::from_str_radix(checksum, 16)) else {
        return Ok(None);
    };
    let save = match layout.parse() {
        Ok(line) => ranges_of_line(list, line).map(|ranges| (Layout::Line(line), ranges)),
        Err(_) if layout == "packed" => {
            read_header(file, size)?.map(|ranges| (Layout::Packed, ranges))
        }
        Err(_) => None,
    };
    let save = save.map(|(layout, ranges)| Save {
        layout,
        ranges,
        until,
    });
    let Some(save) = save.filter(|save| save.file_blocks().checked_mul(BLOCK) == Some(size)) else {
        return Ok(None);
    };
    let (whole, mut found): (RangeSet, _) = (
        std::iter::once(0..size / BLOCK).collect(),
        crc32fast::Hasher::new(),
    );
    io::stream(&whole, io::reading(file), |data| {
        found.update(data);
        Ok(())
    })?;
    Ok((found.finalize() == checksum).then_some(save))
}

fn ranges_of_line(list: &TransferList, line: usize) -> Option<RangeSet> {
    if let Ok(index) = list.stashes.binary_search_by_key(&line, |stash| stash.line) {
        return Some(list.stashes[index].ranges.clone());
    }
    let index = list
        .transfers
        .binary_search_by_key(&line, |transfer| transfer.line)
        .ok()?;
    Some(list.transfers[index].own_overlap())
}

fn read_header(file: &File, size: u64) -> Result<Option<RangeSet>> {
    let mut count = [0; 8];
    file.read_up_to(&mut count, 0)?;
    let count = u64::from_le_bytes(count);
    if count > (size / BLOCK).min(RangeSet::MAX_RANGES as u64) {
        return Ok(None);
    }
    let mut bounds = vec![0; count as usize * 16];
    file.read_up_to(&mut bounds, 8)?;
    let (numbers, _) = bounds.as_chunks::<8>();
    let ranges = numbers
        .chunks(2)
        .map(|pair| u64::from_le_bytes(pair[0])..u64::from_le_bytes(pair[1]));
    let is_sane = ranges
        .clone()
        .all(|range| range.end.saturating_sub(range.start) <= size / BLOCK);
    Ok(is_sane.then(|| ranges.collect()))
}
