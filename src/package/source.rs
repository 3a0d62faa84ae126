//! The package's bytes, wherever they lie.

use std::path::Path;
use std::sync::atomic::AtomicUsize;

use super::block_map::{BlockMap, Extent};
use super::{Error, Result};
use crate::device::{self, Access, File, System};
use crate::support::text::shown_path;

pub struct Source {
    file: File,
    extents: Vec<Extent>,
    pub size: u64,
    /// How often an entry has turned out damaged.
    pub damage_count: AtomicUsize,
}

impl Source {
    pub fn file(system: &dyn System, path: &Path) -> Result<Self> {
        Ok(Self::whole(system.open(path, Access::Read)?)?)
    }

    pub fn whole(file: File) -> device::Result<Self> {
        let size = file.size()?;
        let whole = Extent {
            in_package: 0,
            on_device: 0,
            length: size,
        };
        Ok(Self {
            damage_count: AtomicUsize::new(0),
            file,
            extents: vec![whole],
            size,
        })
    }

    pub fn mapped(system: &dyn System, path: &Path) -> Result<Self> {
        let invalid = |problem| Error::BlockMap {
            path: shown_path(path),
            problem,
        };
        let map = BlockMap::parse(&system.read(path, BlockMap::MAX_SIZE)?).map_err(invalid)?;
        let file = system.open(&map.device, Access::Read)?;
        let ends = map
            .extents
            .iter()
            .map(|extent| extent.on_device + extent.length);
        let (needed, available) = (ends.max().unwrap_or(0), file.size()?);
        if needed > available {
            let device = shown_path(&map.device);
            return Err(invalid(format!(
                "it reaches byte {needed}, and {device} has {available}"
            )));
        }
        Ok(Self {
            damage_count: AtomicUsize::new(0),
            file,
            extents: map.extents,
            size: map.size,
        })
    }

    /// Fills as much of `buffer` as the package has, and returns how much that is.
    pub fn read_up_to(&self, buffer: &mut [u8], offset: u64) -> device::Result<usize> {
        let wanted = self.size.saturating_sub(offset).min(buffer.len() as u64) as usize;
        let mut filled = 0;
        while filled < wanted {
            let at = offset + filled as u64;
            let after = self
                .extents
                .partition_point(|extent| extent.in_package <= at);
            let extent = self.extents[after - 1];
            let skipped = at - extent.in_package;
            let count = (extent.length - skipped).min((wanted - filled) as u64) as usize;
            self.file
                .read_at(&mut buffer[filled..][..count], extent.on_device + skipped)?;
            filled += count;
        }
        Ok(filled)
    }
}
