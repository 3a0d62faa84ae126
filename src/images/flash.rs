//! Named MTD partitions. Their contents run through the good erase blocks only.

use std::io::Read;
use std::path::PathBuf;

use super::{Error, Result};
use crate::android::partition_names;
use crate::device::{Context, Flash, System};
use crate::support::digest::Sha1;
use crate::support::memory;
use crate::support::parallel;
use crate::support::text::{as_path, decimal, shown};

/// The numbers and names in lines such as `mtd2: 00280000 00020000 "boot"`.
fn table(system: &dyn System) -> Vec<(u32, Vec<u8>)> {
    let table = system.read("/proc/mtd", 1 << 20).unwrap_or_default();
    let row = |line: &[u8]| {
        let name = line.split(|&byte| byte == b'"').nth(1)?;
        let digits = line
            .strip_prefix(b"mtd")?
            .split(|&byte| byte == b':')
            .next()?;
        Some((u32::try_from(decimal(digits)?).ok()?, name.to_vec()))
    };
    table.split(|&byte| byte == b'\n').filter_map(row).collect()
}

/// Finds a partition's number in `/proc/mtd`.
pub fn number(system: &dyn System, name: &[u8]) -> Result<u32> {
    let table = table(system);
    for spelling in partition_names::spellings(name) {
        let mut rows = table.iter().filter(|(_, found)| found == spelling);
        match (rows.next(), rows.next()) {
            (Some((one, _)), Some((other, _))) => {
                let reason =
                    format!("it is ambiguous.\n/proc/mtd gives it to mtd{one} and mtd{other}.");
                return Ok(partition_names::refusal(name, reason)?);
            }
            (Some((number, _)), None) => return Ok(*number),
            (None, _) => {}
        }
    }
    Err(Error::NoFlash(shown(name)))
}

pub(super) fn name_of(system: &dyn System, number: u32) -> Option<Vec<u8>> {
    let mut rows = table(system).into_iter();
    rows.find_map(|(found, name)| (found == number).then_some(name))
}

/// The node by which the partition is mounted.
pub fn block_device(system: &dyn System, name: &[u8]) -> Result<PathBuf> {
    let number = number(system, name)?;
    let plain = PathBuf::from(format!("/dev/mtdblock{number}"));
    let android = PathBuf::from(format!("/dev/block/mtdblock{number}"));
    Ok(
        if system.kind(&android).is_none() && system.kind(&plain).is_some() {
            plain
        } else {
            android
        },
    )
}

pub struct Partition {
    flash: Box<dyn Flash>,
    name: PathBuf,
    good_blocks: Vec<u64>,
}

impl Partition {
    pub fn open(system: &dyn System, name: &[u8]) -> Result<Self> {
        let number = number(system, name)?;
        let name = as_path(name).to_owned();
        let flash = system
            .open_flash(number)
            .context("open the MTD partition", &name)?;
        let mut good_blocks = Vec::new();
        for offset in (0..flash.size()).step_by(flash.erase_block_size() as usize) {
            if flash
                .is_bad(offset)
                .context("find the bad blocks of", &name)?
            {
                log::info!(
                    "skipping the bad block at byte {offset} of {}",
                    name.display()
                );
            } else {
                good_blocks.push(offset);
            }
        }
        Ok(Self {
            flash,
            name,
            good_blocks,
        })
    }

    pub fn capacity(&self) -> u64 {
        self.good_blocks.len() as u64 * self.flash.erase_block_size()
    }

    /// Reads the first `size` bytes, or all that there is.
    pub fn read(&self, size: u64) -> Result<Vec<u8>> {
        let mut data = memory::zeroed(size.min(self.capacity()))?;
        let pieces = data.chunks_mut(self.flash.erase_block_size() as usize);
        for (piece, &offset) in pieces.zip(&self.good_blocks) {
            self.flash
                .read_at(piece, offset)
                .context("read", &self.name)?;
        }
        Ok(data)
    }

    pub(super) fn check_room(&self, size: u64) -> Result<()> {
        let available = self.capacity();
        if size > available {
            let partition = crate::support::text::shown_path(&self.name);
            return Err(Error::DoesNotFit {
                partition,
                needed: size,
                available,
            });
        }
        Ok(())
    }

    /// Writes `size` bytes, reading each block back, and erases the rest.
    pub fn write(&self, input: &mut dyn Read, size: u64) -> Result<()> {
        self.check_room(size)?;
        let block_size = self.flash.erase_block_size();
        let mut block = memory::zeroed(block_size)?;
        let (used, rest) = self
            .good_blocks
            .split_at(size.div_ceil(block_size) as usize);
        for &offset in used {
            let count = parallel::fill(input, &mut block).map_err(Error::Input)?;
            block[count..].fill(0);
            // Skipping a failing block would shift the image for every reader, since it bears no mark.
            self.write_block(&block, offset)
                .or_else(|_| self.write_block(&block, offset))?;
        }
        // The image is whole, whatever stays behind it.
        self.erase_blocks(rest);
        Ok(())
    }

    /// Erases every block that will erase. Fails if most will not.
    pub fn erase(&self) -> Result<()> {
        self.erase_what_it_can().map(drop)
    }

    /// [`Self::erase`], giving what the user should hear of worn blocks.
    pub(crate) fn erase_what_it_can(&self) -> Result<Option<String>> {
        let mut failures = self.erase_blocks(&self.good_blocks);
        let (failed, total) = (failures.len(), self.good_blocks.len());
        if 2 * failed > total {
            return Err(failures.swap_remove(0));
        }
        Ok((failed > 0).then(|| {
            let name = self.name.display();
            format!(
                "{failed} of the {total} blocks of {name} would not erase, and may keep old data"
            )
        }))
    }

    fn erase_blocks(&self, offsets: &[u64]) -> Vec<Error> {
        let erase = |&offset: &u64| {
            let error = self.erase_block(offset).err()?;
            log::warn!("at byte {offset}: {error}");
            Some(error)
        };
        offsets.iter().filter_map(erase).collect()
    }

    fn erase_block(&self, offset: u64) -> Result<()> {
        Ok(self
            .flash
            .erase_block(offset)
            .context("erase", &self.name)?)
    }

    fn write_block(&self, block: &[u8], offset: u64) -> Result<()> {
        self.erase_block(offset)?;
        self.flash
            .write_at(block, offset)
            .context("write", &self.name)?;
        let mut found = vec![0; block.len()];
        self.flash
            .read_at(&mut found, offset)
            .context("read", &self.name)?;
        if found != block {
            let name = format!("the block at byte {offset} of {}", self.name.display());
            return Err(Error::ReadBack {
                name,
                expected: Sha1::of(block),
                found: Sha1::of(&found),
            });
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::io;
    use std::rc::Rc;

    use super::*;

    /// Four blocks of one byte, of which the worn ones do not erase.
    struct Chip(Rc<RefCell<[u8; 4]>>, &'static [u64]);

    impl Flash for Chip {
        fn size(&self) -> u64 {
            4
        }
        fn erase_block_size(&self) -> u64 {
            1
        }
        fn is_bad(&self, _offset: u64) -> io::Result<bool> {
            Ok(false)
        }
        fn erase_block(&self, offset: u64) -> io::Result<()> {
            if self.1.contains(&offset) {
                return Err(io::Error::other("worn"));
            }
            self.write_at(b"-", offset)
        }
        fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
            buffer[0] = self.0.borrow()[offset as usize];
            Ok(())
        }
        fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
            self.0.borrow_mut()[offset as usize] = data[0];
            Ok(())
        }
    }

    #[test]
    fn a_worn_block_stops_only_an_image_that_needs_it() {
        let bytes = Rc::new(RefCell::new(*b"abcd"));
        let worn_at = |offsets| Partition {
            flash: Box::new(Chip(bytes.clone(), offsets)),
            name: "cache".into(),
            good_blocks: vec![0, 1, 2, 3],
        };
        let remark = worn_at(&[1]).erase_what_it_can().unwrap().unwrap();
        assert!(remark.starts_with("1 of the 4 blocks of cache would not erase"));
        assert_eq!(*bytes.borrow(), *b"-b--");
        worn_at(&[1]).write(&mut &b"x"[..], 1).unwrap();
        assert_eq!(*bytes.borrow(), *b"xb--");
        assert!(worn_at(&[1]).write(&mut &b"xy"[..], 2).is_err());
        assert!(worn_at(&[0, 1, 2]).erase().is_err());
    }
}
