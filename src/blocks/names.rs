//! The names of resume state in the cache. `docs/power-cuts.md` describes the format.

use std::path::{Path, PathBuf};

use super::TransferList;
use crate::android::cache::RECOVERY_DIRECTORY;
use crate::device::{Context, Result, System};
use crate::support::digest::Sha1;

/// Android empties this directory at the next normal boot.
pub const STATE_DIRECTORY: &str = RECOVERY_DIRECTORY;
/// The format's version is part of every name.
pub const PREFIX: &str = "blocks-v1.";

/// Files, each with the room that it takes.
pub type Files = Vec<(PathBuf, u64)>;

fn short(hash: Sha1) -> String {
    hex::encode(&hash.0[..8])
}

pub fn partition_prefix(partition: &[u8]) -> String {
    format!("{PREFIX}{}.", short(Sha1::of(partition)))
}

pub fn update_prefix(partition: &[u8], list: &TransferList) -> String {
    format!("{}{}.", partition_prefix(partition), short(list.id))
}

/// What is in a directory, which need not exist.
pub fn paths_in(system: &dyn System, directory: &Path) -> Result<Vec<PathBuf>> {
    let names = match system.list(directory).context("list", directory) {
        Err(error) if error.is_eio() => return Err(error),
        listed => listed.unwrap_or_default(),
    };
    Ok(names.iter().map(|name| directory.join(name)).collect())
}

pub fn name_of(path: &Path) -> &str {
    path.file_name()
        .and_then(|it| it.to_str())
        .unwrap_or_default()
}

pub fn measured(system: &dyn System, paths: Vec<PathBuf>) -> Result<Files> {
    let measure = |path: PathBuf| {
        let size = system.metadata(&path).context("find", &path)?.room();
        Ok((path, size))
    };
    paths.into_iter().map(measure).collect()
}

/// The state files whose names start with `prefix`.
pub fn files_named(system: &dyn System, prefix: &str) -> Result<Files> {
    let mut paths = paths_in(system, Path::new(STATE_DIRECTORY))?;
    paths.retain(|path| name_of(path).starts_with(prefix));
    measured(system, paths)
}

pub fn room_of(files: &Files) -> u64 {
    files.iter().map(|(_, size)| size).sum()
}

pub fn remove_all(system: &dyn System, files: &Files) -> Result<()> {
    let mut paths = files.iter().map(|(path, _)| path);
    paths.try_for_each(|path| system.remove_if_present(path).map(drop))
}

/// Makes the directory, and all that a killed run left in it, durable.
pub fn prepare_directory(system: &dyn System) -> Result<()> {
    let directory = Path::new(STATE_DIRECTORY);
    system.make_directories(directory)?;
    system.sync_parent(directory)?;
    sync_directory(system)
}

pub fn sync_directory(system: &dyn System) -> Result<()> {
    let directory = Path::new(STATE_DIRECTORY);
    system.sync_directory(directory).context("sync", directory)
}
