//! What a stock updater leaves in the cache: a folder for each partition, of files that are named
//! by the SHA-1 of their blocks.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::holdings::{Layout, Save};
use super::names::{self, Files, STATE_DIRECTORY};
use super::{RangeSet, TransferList};
use crate::android::boot_settings;
use crate::device::{Context, Kind, Result, System};
use crate::support::digest::Sha1;

/// Stock would skip as many commands of its next list as this file says are done.
const PROGRESS_FILE: &str = "last_command";

pub fn all_folders(system: &dyn System) -> Result<Vec<PathBuf>> {
    let mut paths = names::paths_in(system, Path::new(STATE_DIRECTORY))?;
    paths.retain(|path| hash_in_name(path).is_some() && system.kind(path) == Some(Kind::Directory));
    Ok(paths)
}

/// A folder is named by the hash of the device's path, or of the line that holds its mapping's name.
pub fn folders(system: &dyn System, partition: &[u8]) -> Result<Vec<PathBuf>> {
    let mut folders = all_folders(system)?;
    if !folders.is_empty() {
        let suffix = boot_settings::slot_suffix(system);
        let endings = [&b""[..], b"\n", &[&suffix[..], b"\n"].concat()]
            .map(|ending| Some(Sha1::of(&[partition, ending].concat())));
        folders.retain(|folder| endings.contains(&hash_in_name(folder)));
    }
    Ok(folders)
}

pub fn files(system: &dyn System, folders: &[PathBuf]) -> Result<Files> {
    let mut paths = Vec::new();
    for folder in folders {
        paths.extend(names::paths_in(system, folder)?);
    }
    paths.retain(|path| system.kind(path) == Some(Kind::File));
    names::measured(system, paths)
}

pub fn hash_in_name(path: &Path) -> Option<Sha1> {
    Sha1::parse(names::name_of(path).as_bytes())
}

pub fn forget(system: &dyn System, partition: &[u8]) -> Result<()> {
    for folder in folders(system, partition)? {
        if system.remove_if_present(Path::new(STATE_DIRECTORY).join(PROGRESS_FILE))? {
            names::sync_directory(system)?;
        }
        names::remove_all(system, &files(system, std::slice::from_ref(&folder))?)?;
        system
            .remove_directory(&folder)
            .context("delete", &folder)?;
    }
    Ok(())
}

/// What stock holds when it has come as far as one transfer, by hash: the stashes that are still to
/// be read, and the transfer's whole source, which it saves if the target overlaps that.
pub fn saves_at(
    list: &TransferList,
    stash_names: &[Option<Sha1>],
    transfer: usize,
) -> BTreeMap<Sha1, Vec<Save>> {
    let transfer = &list.transfers[transfer];
    let mut saves: BTreeMap<Sha1, Vec<Save>> = BTreeMap::new();
    let mut add = |hash: Sha1, line: usize, ranges: RangeSet, until: usize| {
        let layout = Layout::Line(line);
        let sharing = saves.entry(hash).or_default();
        sharing.push(Save {
            layout,
            ranges,
            until,
        });
        // They are one file, which must last for all of them.
        let longest = sharing[0].until.max(until);
        sharing.iter_mut().for_each(|save| save.until = longest);
    };
    for (stash, name) in list.stashes.iter().zip(stash_names) {
        if let (Some(name), Some(last_use)) = (*name, stash.last_use)
            && (stash.line..=last_use).contains(&transfer.line)
        {
            add(name, stash.line, stash.ranges.clone(), last_use);
        }
    }
    if let Some(hashes) = transfer.hashes {
        add(
            hashes.source,
            transfer.line,
            list.source(transfer),
            transfer.line,
        );
    }
    saves
}
