//! MTD partitions. The phone has those that the script names.

use std::cell::Cell;
use std::io;
use std::sync::Arc;

use nix::errno::Errno;

use super::{Partition, Simulation};
use crate::device::{Access, Flash, Storage};
use crate::support::text::decimal;

/// Images are padded to whole blocks, and boot images come in pages of this size.
const ERASE_BLOCK: u64 = 2048;
/// Phones with MTD had no more flash than this.
const MOST_ROOM: u64 = 1 << 30;

impl Simulation {
    /// `/proc/mtd`.
    pub(super) fn flash_table(&self) -> Vec<u8> {
        let names = self.settings.survey.flash_names.iter().enumerate();
        let line =
            |(number, name)| format!("mtd{number}: {MOST_ROOM:08x} {ERASE_BLOCK:08x} \"{name}\"\n");
        names.map(line).collect::<String>().into()
    }

    /// The partition behind a name in `/dev`.
    pub(super) fn device(&self, name: &str) -> Arc<Partition> {
        let number = name.strip_prefix("mtdblock").map(str::as_bytes);
        let index = number
            .and_then(decimal)
            .and_then(|number| number.try_into().ok());
        let flash_name = index.and_then(|index: usize| self.settings.survey.flash_names.get(index));
        self.partition(flash_name.map_or(name, String::as_str))
    }

    pub(super) fn open_chip(&self, number: u32) -> io::Result<Box<dyn Flash>> {
        let name = self.settings.survey.flash_names.get(number as usize);
        let name = name.ok_or(Errno::ENODEV)?;
        let storage = self.open_partition(name, Access::Update)?;
        Ok(Box::new(Chip {
            size: storage.size()?.min(MOST_ROOM),
            storage,
            simulation: self.this.upgrade().ok_or(Errno::ENODEV)?,
            partition: self.partition(name),
            is_written: Cell::new(false),
        }))
    }
}

struct Chip {
    simulation: Arc<Simulation>,
    partition: Arc<Partition>,
    storage: Box<dyn Storage>,
    size: u64,
    is_written: Cell<bool>,
}

impl Flash for Chip {
    fn size(&self) -> u64 {
        self.size / ERASE_BLOCK * ERASE_BLOCK
    }

    fn erase_block_size(&self) -> u64 {
        ERASE_BLOCK
    }

    fn is_bad(&self, _offset: u64) -> io::Result<bool> {
        Ok(false)
    }

    /// Writing an image and formatting both erase every block in order, so the first does for all.
    fn erase_block(&self, offset: u64) -> io::Result<()> {
        if offset == 0 {
            return self.partition.clear();
        }
        if offset == ERASE_BLOCK && !self.is_written.get() {
            return self.simulation.format(&self.partition);
        }
        Ok(())
    }

    fn read_at(&self, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
        while !buffer.is_empty() {
            match self.storage.read_at(buffer, offset)? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                count => (buffer, offset) = (&mut buffer[count..], offset + count as u64),
            }
        }
        Ok(())
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.is_written.set(true);
        self.storage.write_at(data, offset)
    }
}
