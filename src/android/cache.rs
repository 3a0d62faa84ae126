//! The cache partition: how much room it has, what may be deleted for more, and whether it lasts.

use std::cmp::Reverse;
use std::path::{Path, PathBuf};

use crate::device::{Context, Kind, Result, System};
use crate::support::sorting;
use crate::support::text::{decimal, shown_path};

const CACHE: &str = "/cache";
/// Android empties this directory of all but its logs at the next normal boot.
pub const RECOVERY_DIRECTORY: &str = "/cache/recovery";
/// The copy of a source that is being overwritten. Every stock updater keeps it here too.
pub const SAVED_COPY: &str = "/cache/saved.file";

/// A need for room in the cache, in bytes.
#[derive(Clone, Copy)]
pub(crate) struct Need {
    pub bytes: u64,
    /// How much of that the update's own state takes already.
    pub held: u64,
}

/// The cache cannot meet a need.
pub(crate) struct Shortage {
    pub needed: u64,
    pub available: u64,
}

impl Need {
    pub fn available(self, system: &dyn System) -> u64 {
        let free = system.free_space(Path::new(CACHE));
        free.unwrap_or(0).saturating_add(self.held)
    }

    fn shortage(self, system: &dyn System) -> Option<Shortage> {
        let (needed, available) = (self.bytes, self.available(system));
        (available < needed).then_some(Shortage { needed, available })
    }

    /// Checks that [`Self::meet`] can succeed, and returns the files that it may have to delete.
    pub fn check<E>(self, system: &dyn System) -> std::result::Result<Vec<PathBuf>, E>
    where
        E: From<crate::device::Error> + From<Shortage>,
    {
        let Some(shortage) = self.shortage(system) else {
            return Ok(Vec::new());
        };
        let (paths, sizes): (_, Vec<u64>) = expendable(system)?.into_iter().unzip();
        if shortage.available + sizes.iter().sum::<u64>() < self.bytes {
            return Err(shortage.into());
        }
        Ok(paths)
    }

    /// Deletes expendable files, but only as many as needed, and none in vain.
    pub fn meet<E>(self, system: &dyn System) -> std::result::Result<(), E>
    where
        E: From<crate::device::Error> + From<Shortage>,
    {
        self.delete(system, self.check::<E>(system)?)?;
        self.shortage(system).map_or(Ok(()), |it| Err(it.into()))
    }

    /// Comes as near as it can, for work that has begun and may get by with less.
    pub fn approach(self, system: &dyn System) -> Result<()> {
        if self.shortage(system).is_none() {
            return Ok(());
        }
        self.delete(
            system,
            expendable(system)?.into_iter().map(|(path, _)| path),
        )
    }

    fn delete(self, system: &dyn System, paths: impl IntoIterator<Item = PathBuf>) -> Result<()> {
        let is_short = |_: &PathBuf| self.shortage(system).is_some();
        for path in paths.into_iter().take_while(is_short) {
            log::info!("deleting {} to make room", shown_path(&path));
            system.remove_if_present(path)?;
        }
        Ok(())
    }
}

/// The files that stock deletes for room and that nothing has open, in order, with their sizes.
fn expendable(system: &dyn System) -> Result<Vec<(PathBuf, u64)>> {
    let inside = |directory: &'static str| {
        let names = system.list(Path::new(directory)).unwrap_or_default();
        names
            .into_iter()
            .map(move |name| Path::new(directory).join(name))
    };
    let mut logs =
        Vec::from_iter(inside(RECOVERY_DIRECTORY).filter(|path| log_age(path).is_some()));
    sorting::sort_by_key(&mut logs, |path| Reverse(log_age(path)));
    let open = system.open_files().context("list", "/proc")?;
    let mut files = Vec::new();
    for path in inside(CACHE)
        .chain(inside("/cache/recovery/otatest"))
        .chain(logs)
    {
        let metadata = system.symlink_metadata(&path).context("find", &path)?;
        let is_open = system
            .canonical(&path)
            .is_ok_and(|path| open.contains(&path));
        if metadata.kind == Kind::File && !is_open && path != Path::new(SAVED_COPY) {
            files.push((path, metadata.room()));
        }
    }
    Ok(files)
}

/// How many times recovery has rotated this log, if it is one. An odd name counts as the oldest.
fn log_age(path: &Path) -> Option<u64> {
    let name = path.file_name()?.as_encoded_bytes();
    let rest = name
        .strip_prefix(b"last_log")
        .or(name.strip_prefix(b"last_kmsg"))?;
    Some(match rest {
        [] => 0,
        _ => rest
            .strip_prefix(b".")
            .and_then(decimal)
            .unwrap_or(u64::MAX),
    })
}

/// Whether the cache is known to be RAM, which a power cut empties.
pub(crate) fn is_in_memory(system: &dyn System) -> bool {
    let mut places = Path::new(RECOVERY_DIRECTORY).ancestors();
    let Some(place) = places.find_map(|place| system.canonical(place).ok()) else {
        return false;
    };
    let mounts = system.mounts().unwrap_or_default();
    let holding = mounts.iter().filter(|it| place.starts_with(&it.point));
    // Of mounts on one point, the last is on top.
    let nearest = holding.max_by_key(|it| it.point.as_os_str().len());
    nearest.is_some_and(|it| ["tmpfs", "ramfs", "rootfs"].contains(&&it.filesystem[..]))
}
