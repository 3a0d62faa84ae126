//! Resume state: original blocks kept in the cache. `docs/power-cuts.md` describes the format.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::holdings::{Holdings, Layout, Save};
use super::names::{self, Files, PREFIX, STATE_DIRECTORY, files_named, partition_prefix};
use super::notes::Note;
use super::{BLOCK, RangeSet, TransferList, io, stock};
use crate::device::write_behind::write_behind;
use crate::device::{Access, Context, File, Result, System, parent_of};
use crate::support::digest::Sha1;
use crate::support::parallel::{Resources, lock};

/// The bytes of cache that resume state takes, ours and stock's, for all partitions.
pub fn state_bytes(system: &dyn System) -> Result<u64> {
    let stock_files = stock::files(system, &stock::all_folders(system)?)?;
    Ok(names::room_of(&files_named(system, PREFIX)?) + names::room_of(&stock_files))
}

/// Deletes whatever resume state a partition has, from any list.
pub fn forget_partition(system: &dyn System, partition: &[u8]) -> Result<()> {
    names::remove_all(system, &files_named(system, &partition_prefix(partition))?)?;
    stock::forget(system, partition)
}

/// The partition as it was before the update: the device, under the blocks that the cache holds.
pub struct Originals<'a> {
    system: &'a dyn System,
    device: &'a File,
    /// Names the partition and the list.
    prefix: String,
    held: RwLock<Holdings<PathBuf>>,
    /// A patch may ask for thousands of short runs from one file.
    last_opened: Mutex<Option<Arc<File>>>,
    /// This update's files, and stock's for this partition, that hold no usable blocks.
    pub rubbish: Files,
    /// This partition's files from other lists.
    pub foreign: Files,
    has_stock_folder: bool,
}

impl<'a> Originals<'a> {
    /// Takes up what an earlier run of this list on this partition left. Changes nothing.
    pub fn load(
        system: &'a dyn System,
        device: &'a File,
        partition: &[u8],
        list: &TransferList,
    ) -> Result<Self> {
        let (prefix, folders) = (
            names::update_prefix(partition, list),
            stock::folders(system, partition)?,
        );
        let (mut held, mut foreign) = (Holdings::default(), Vec::new());
        let mut rubbish = stock::files(system, &folders)?;
        for (path, size) in files_named(system, &partition_prefix(partition))? {
            let name = names::name_of(&path);
            match name.strip_prefix(&prefix) {
                _ if Note::parse(name).is_some() => {}
                None => foreign.push((path, size)),
                Some(fields) => {
                    match read_save(&system.open(&path, Access::Read)?, fields, list)? {
                        Some(save) => held.add(save, path),
                        None => rubbish.push((path, size)),
                    }
                }
            }
        }
        Ok(Self {
            system,
            device,
            prefix,
            held: RwLock::new(held),
            last_opened: Mutex::default(),
            rubbish,
            foreign,
            has_stock_folder: !folders.is_empty(),
        })
    }

    /// Counts as rubbish the files whose blocks are still on the device, or are back after a restore.
    /// They would take the room that earlier transfers need. The device must be synced.
    pub fn drop_needless(&mut self) -> Result<()> {
        let (size, held) = (self.device.size()?, std::mem::take(&mut *self.held_mut()));
        for (save, path) in held.into_saves() {
            let file = self.system.open(&path, Access::Read)?;
            let slots = RangeSet::from_iter(std::iter::once(save.data_start()..save.file_blocks()));
            if save.ranges.end() <= size / BLOCK
                && io::hash(&save.ranges, io::reading(self.device))?
                    == io::hash(&slots, io::reading(&file))?
            {
                self.rubbish.push((path, save.file_blocks() * BLOCK));
            } else {
                self.held_mut().add(save, path);
            }
        }
        Ok(())
    }

    /// Takes up those of stock's files that the pending transfers need, if they have their hashes.
    pub fn adopt_stock(
        &mut self,
        list: &TransferList,
        stash_names: &[Option<Sha1>],
        is_pending: &[bool],
    ) -> Result<()> {
        // Stock keeps to the order of the lines.
        let first_pending = is_pending.iter().position(|&is_pending| is_pending);
        let Some(transfer) = first_pending.filter(|_| self.has_stock_folder) else {
            return Ok(());
        };
        let mut wanted = stock::saves_at(list, stash_names, transfer);
        for (path, size) in std::mem::take(&mut self.rubbish) {
            let mut saves = Vec::new();
            if let Some(hash) = stock::hash_in_name(&path).filter(|hash| wanted.contains_key(hash))
            {
                let file = self.system.open(&path, Access::Read)?;
                if file.size()? == size && io::hash(&whole(size), io::reading(&file))? == hash {
                    saves = wanted.remove(&hash).unwrap_or_default();
                    saves.retain(|save| save.ranges.bytes() == size);
                }
            }
            if saves.is_empty() {
                self.rubbish.push((path.clone(), size));
            }
            saves
                .into_iter()
                .for_each(|save| self.held_mut().add(save, path.clone()));
        }
        Ok(())
    }

    /// Whether the cache shows that an updater was at work on the partition.
    pub fn shows_a_beginning(&self) -> bool {
        self.has_stock_folder || self.holds_blocks()
    }

    /// Deletes all of this update's blocks.
    pub fn release_all(&self) -> Result<()> {
        names::remove_all(self.system, &self.rubbish)?;
        self.expire_before(usize::MAX)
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
                Some((path, slot)) => self.opened(path)?.read_at(run, slot * BLOCK)?,
                None => self.device.read_at(run, first * BLOCK)?,
            }
            first += count;
        }
        Ok(())
    }

    fn opened(&self, path: &Path) -> Result<Arc<File>> {
        let mut last = lock(&self.last_opened);
        let file = match last.take() {
            Some(file) if file.path().as_os_str() == path => file,
            _ => Arc::new(self.system.open(path, Access::Read)?),
        };
        Ok(last.insert(file).clone())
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
            names::sync_directory(self.system)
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
        // An open file would keep its room.
        *lock(&self.last_opened) = None;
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
    Ok((io::checksum(&whole(size), io::reading(file))? == checksum).then_some(save))
}

/// The blocks of a file of this size.
fn whole(size: u64) -> RangeSet {
    std::iter::once(0..size / BLOCK).collect()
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
