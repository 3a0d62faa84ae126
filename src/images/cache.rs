//! Room in the cache.

use std::path::{Path, PathBuf};

use super::{Error, Result};
use crate::device::{Context, Kind, System};
use crate::support::text::shown_path;

/// The copy of a source that is being overwritten. Every stock updater keeps it here too.
pub const SAVED_COPY: &str = "/cache/saved.file";

/// The only places where stock deletes other people's files.
const EXPENDABLE: [&str; 2] = ["/cache", "/cache/recovery/otatest"];

fn available(system: &dyn System, held: u64) -> u64 {
    let free = system.free_space(Path::new("/cache"));
    free.unwrap_or(0).saturating_add(held)
}

/// Checks that [`make_room`] can succeed, and returns the files that it may have to delete.
pub fn check_room(system: &dyn System, needed: u64, held: u64) -> Result<Vec<PathBuf>> {
    let available = available(system, held);
    if available >= needed {
        return Ok(Vec::new());
    }
    let open = system.open_files().context("list", "/proc")?;
    let (mut expendable, mut attainable) = (Vec::new(), available);
    for directory in EXPENDABLE.map(Path::new) {
        for name in system.list(directory).unwrap_or_default() {
            let path = directory.join(name);
            let metadata = system.symlink_metadata(&path).context("find", &path)?;
            let is_open = system
                .canonical(&path)
                .is_ok_and(|path| open.contains(&path));
            if metadata.kind == Kind::File && !is_open && path != Path::new(SAVED_COPY) {
                attainable += metadata.room();
                expendable.push(path);
            }
        }
    }
    if attainable < needed {
        return Err(Error::NoRoom { needed, available });
    }
    Ok(expendable)
}

/// Makes sure of `needed` bytes, of which the update's own state already holds `held`.
///
/// Deletes expendable files that nothing has open, but only as many as needed, and none in vain.
pub fn make_room(system: &dyn System, needed: u64, held: u64) -> Result<()> {
    let mut expendable = check_room(system, needed, held)?.into_iter();
    loop {
        let available = available(system, held);
        if available >= needed {
            return Ok(());
        }
        let path = expendable
            .next()
            .ok_or(Error::NoRoom { needed, available })?;
        log::info!("deleting {} to make room", shown_path(&path));
        system.remove_if_present(path)?;
    }
}
