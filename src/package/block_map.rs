//! The map that `uncrypt` leaves for a package on an encrypted partition.

use std::path::PathBuf;

use crate::support::text::{self, as_path, decimal};

#[derive(Debug, PartialEq, Eq)]
pub struct BlockMap {
    pub device: PathBuf,
    /// The package's size in bytes.
    pub size: u64,
    pub extents: Vec<Extent>,
}

/// A stretch of the package that is contiguous on the device. All three are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub in_package: u64,
    pub on_device: u64,
    pub length: u64,
}

impl BlockMap {
    /// The largest map, in bytes.
    pub const MAX_SIZE: usize = 16 << 20;

    pub fn parse(saved: &[u8]) -> Result<Self, String> {
        let text = text::clean(saved);
        let mut lines = text.trim_ascii_end().split(|&byte| byte == b'\n');
        let device = as_path(lines.next().unwrap_or_default().trim_ascii()).to_owned();
        let header = lines
            .next()
            .and_then(pair)
            .filter(|&(size, block)| size > 0 && block > 0);
        let (size, block) = header.ok_or("line 2 should give the file size and the block size")?;
        let count = lines.next().and_then(|line| decimal(line.trim_ascii()));
        let count = count.ok_or("line 3 should give the number of ranges")?;
        let (mut extents, mut total) = (Vec::new(), 0u64);
        for (line, number) in lines.zip(4..) {
            let extent = pair(line).and_then(|range| extent(range, block, total));
            let extent = extent.ok_or_else(|| format!("line {number} is not a range of blocks"))?;
            total += extent.length;
            extents.push(extent);
        }
        if extents.len() as u64 != count {
            return Err(format!(
                "it states {count} ranges and has {}",
                extents.len()
            ));
        }
        let (found, needed) = (total / block, size.div_ceil(block));
        if found != needed {
            return Err(format!(
                "its ranges hold {found} blocks; the package needs {needed}"
            ));
        }
        Ok(Self {
            device,
            size,
            extents,
        })
    }
}

fn pair(line: &[u8]) -> Option<(u64, u64)> {
    let mut numbers = text::words(line).map(decimal);
    let pair = (numbers.next()??, numbers.next()??);
    numbers.next().is_none().then_some(pair)
}

fn extent((start, end): (u64, u64), block: u64, in_package: u64) -> Option<Extent> {
    let on_device = start.checked_mul(block)?;
    let length = end.checked_mul(block)?.checked_sub(on_device)?;
    in_package.checked_add(length)?;
    (length > 0).then_some(Extent {
        in_package,
        on_device,
        length,
    })
}
