//! Finding the live store, wherever this recovery keeps it.

use std::ffi::OsString;
use std::path::Path;
use std::sync::OnceLock;
use std::time::Duration;

use super::area::{self, Damage};
use super::routes::Routes;
use crate::device::{self, Access, Context, File, Kind, System};
use crate::support::text::{as_path, shown, shown_path};

/// The real name, then those that TWRP and CWM give it while they run an old updater.
const PATHS: [&str; 3] = [
    "/dev/__properties__",
    "/dev/__properties_kk__",
    "/dev/__properties_backup__",
];

/// Real areas have 128 KiB, or 1 MiB on a few builds.
const AREA_LIMIT: usize = 16 << 20;
const FIRST_READ: usize = 16 << 10;
const ATTEMPTS: usize = 8;

/// The outer `None` means that nothing could be read; the inner, that the property is not set.
type Answer = Option<Option<Vec<u8>>>;

#[derive(Debug, thiserror::Error)]
enum Problem {
    #[error(transparent)]
    Unreadable(#[from] device::Error),
    #[error("cannot use {path}: {damage}")]
    Damaged { path: String, damage: Damage },
}

/// The live store, with what has been learnt about where its names are.
#[derive(Default)]
pub struct Store {
    /// For each of [`PATHS`] that is a directory.
    routes: [OnceLock<Option<Routes>>; PATHS.len()],
}

impl Store {
    /// The first readable store decides, because those after it may be stale copies.
    pub fn find(&self, system: &dyn System, name: &[u8]) -> Answer {
        let mut places = PATHS.iter().map(Path::new).zip(&self.routes);
        let answer = places.find_map(|(path, routes)| match system.kind(path)? {
            Kind::Directory => match routes.get_or_init(|| Routes::load(system, path)) {
                Some(routes) => find_by_route(system, path, routes, name),
                None => find_by_search(system, path, name),
            },
            _ => find_in(system, system.open(path, Access::Read), name),
        });
        answer.or_else(|| find_in(system, workspace(system)?, name))
    }
}

fn find_by_route(system: &dyn System, directory: &Path, routes: &Routes, name: &[u8]) -> Answer {
    let context = routes.context(name);
    let area = context.map(|context| system.open(directory.join(as_path(context)), Access::Read));
    match (area, routes) {
        // Text tables lie outside the store, and may not be the ones that init used.
        (None, Routes::Text(_)) => find_by_search(system, directory, name),
        (Some(Err(error)), Routes::Text(_)) if error.is_not_found() => {
            find_by_search(system, directory, name)
        }
        // As in bionic, what policy hides is not set.
        (area, _) => Some(area.and_then(|area| find_in(system, area, name)?)),
    }
}

/// The last resort: a name lives in one area only, so trying each needs no routes.
fn find_by_search(system: &dyn System, directory: &Path, name: &[u8]) -> Answer {
    let listed = system.list(directory).context("list", directory);
    let entries = listed.inspect_err(|error| log::warn!("{error}")).ok()?;
    let may_be_area = |entry: &&OsString| {
        *entry != "property_info" && !entry.as_encoded_bytes().starts_with(b".")
    };
    let mut answer = None;
    for entry in entries.iter().filter(may_be_area) {
        let path = directory.join(entry);
        if system.kind(&path) == Some(Kind::File) {
            match find_in(system, system.open(path, Access::Read), name) {
                Some(Some(value)) => return Some(Some(value)),
                other => answer = answer.or(other),
            }
        }
    }
    answer
}

/// The descriptor that the environment names as `NUMBER,SIZE`. Some versions give the size as 0.
fn workspace(system: &dyn System) -> Option<device::Result<File>> {
    let setting = system.environment(&super::workspace::variable())?;
    let descriptor = setting.to_str()?.split(',').next()?.parse().ok()?;
    let path = format!("/proc/self/fd/{descriptor}");
    let storage = system.open_inherited(descriptor).context("open", &path);
    Some(storage.map(|storage| File::new(path, storage)))
}

fn find_in(system: &dyn System, file: device::Result<File>, name: &[u8]) -> Answer {
    let file = file.map_err(Problem::from);
    let found = file.and_then(|file| settled_value(system, &file, name));
    let warn = |problem: &Problem| log::warn!("seeking the property {}: {problem}", shown(name));
    found.inspect_err(warn).ok()
}

/// The part of an area that is in use. One read fetches that of nearly every trie.
fn snapshot(file: &File) -> device::Result<Vec<u8>> {
    let mut bytes = vec![0; FIRST_READ];
    let mut filled = file.read_up_to(&mut bytes, 0)?;
    let used = area::used_size(&bytes).unwrap_or(usize::MAX);
    if filled == FIRST_READ && used > filled {
        let size = file.size()?.min(AREA_LIMIT as u64) as usize;
        bytes.resize(used.min(size).max(filled), 0);
        filled += file.read_up_to(&mut bytes[FIRST_READ..], FIRST_READ as u64)?;
    }
    bytes.truncate(filled);
    Ok(bytes)
}

/// Init may write while the area is copied, so what can change counts once two copies agree on it.
fn settled_value(
    system: &dyn System,
    file: &File,
    name: &[u8],
) -> Result<Option<Vec<u8>>, Problem> {
    let look = || snapshot(file).map(|bytes| area::find_in_area(&bytes, name));
    let mut last = look()?;
    for _ in 1..ATTEMPTS {
        match last {
            Ok(None) => break,
            Ok(Some(_)) if name.starts_with(b"ro.") => break,
            Err(Damage::Changing) => system.sleep(Duration::from_millis(5)),
            _ => {}
        }
        let earlier = std::mem::replace(&mut last, look()?);
        if last == earlier && last != Err(Damage::Changing) {
            break;
        }
    }
    last.map_err(|damage| Problem::Damaged {
        path: shown_path(file.path()),
        damage,
    })
}
