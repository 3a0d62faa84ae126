//! Room in the cache.

use std::path::Path;

use super::{Error, Result};
use crate::device::{Context, Kind, System};
use crate::text::shown_path;

/// The copy of a source that is being overwritten. Every stock updater keeps it here too.
pub const SAVED_COPY: &str = "/cache/saved.file";

/// The only places where stock deletes other people's files.
const EXPENDABLE: [&str; 2] = ["/cache", "/cache/recovery/otatest"];

/// Makes sure of `needed` bytes, of which the update's own state already holds `held`.
///
/// Deletes expendable files that nothing has open, but only as many as needed, and none in vain.
pub fn make_room(system: &dyn System, needed: u64, held: u64) -> Result<()> {
    let cache = Path::new("/cache");
    let available = || -> Result<u64> {
        let free = system.free_space(cache).context("measure", cache)?;
        Ok(free.saturating_add(held))
    };
    let before = available()?;
    if before >= needed {
        return Ok(());
    }
    let open = system.open_files().context("list", "/proc")?;
    let mut expendable = Vec::new();
    for directory in EXPENDABLE.map(Path::new) {
        for path in system
            .list(directory)
            .unwrap_or_default()
            .iter()
            .map(|name| directory.join(name))
        {
            let metadata = system.symlink_metadata(&path).context("find", &path)?;
            let is_open = system
                .canonical(&path)
                .is_ok_and(|path| open.contains(&path));
            if metadata.kind == Kind::File && !is_open && path != Path::new(SAVED_COPY) {
                expendable.push((path, metadata.room()));
            }
        }
    }
    if before + expendable.iter().map(|(_, size)| size).sum::<u64>() >= needed {
        for (path, _) in expendable {
            log::info!("deleting {} to make room", shown_path(&path));
            system.remove_if_present(path)?;
            if available()? >= needed {
                return Ok(());
            }
        }
    }
    Err(Error::NoRoom {
        needed,
        available: available()?,
    })
}
