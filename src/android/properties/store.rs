//! Finding the live store, wherever this recovery keeps it.

use std::ffi::OsString;
use std::hint::black_box;
use std::path::Path;
use std::time::Duration;

use super::area::{self, Damage};
use crate::device::{self, Access, Context, File, Kind, System};
use crate::support::text::{shown, shown_path};

/// The real name, then those that TWRP and CWM give it while they run an old updater.
const PATHS: [&str; 3] = [
    "/dev/__properties__",
    "/dev/__properties_kk__",
    "/dev/__properties_backup__",
];

/// Real areas have 128 KiB, or 1 MiB on a few builds.
const AREA_LIMIT: usize = 16 << 20;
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

/// The first readable store decides, because those after it may be stale copies.
pub fn find(system: &dyn System, name: &[u8]) -> Answer {
    let mut paths = PATHS.iter().map(Path::new);
    let answer = paths.find_map(|path| match system.kind(path)? {
        Kind::Directory => find_in_directory(system, path, name),
        _ => find_in(system, system.open(path, Access::Read), name),
    });
    answer.or_else(|| find_in(system, workspace(system)?, name))
}

/// A name lives in one context's area only, so trying each makes the routing tables needless.
fn find_in_directory(system: &dyn System, directory: &Path, name: &[u8]) -> Answer {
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
    // TWRP hides the real store from a binary that contains this name in one piece.
    let variable = black_box(["ANDROID", "PROPERTY", "WORKSPACE"]).join("_");
    let setting = system.environment(&variable)?;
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

/// Init may write while the area is copied, so a value counts once two copies agree on it.
fn settled_value(
    system: &dyn System,
    file: &File,
    name: &[u8],
) -> Result<Option<Vec<u8>>, Problem> {
    let mut start = [0; 16];
    file.read_up_to(&mut start, 0)?;
    let size = file.size()?.min(AREA_LIMIT as u64) as usize;
    let used = area::used_size(&start).map_or(size, |used| used.min(size));
    let look = |length| -> device::Result<_> {
        let mut bytes = vec![0; length];
        let filled = file.read_up_to(&mut bytes, 0)?;
        Ok(area::find_in_area(&bytes[..filled], name))
    };
    let mut last = look(used)?;
    for _ in 1..ATTEMPTS {
        match last {
            Ok(None) => break,
            Err(Damage::Changing) => system.sleep(Duration::from_millis(5)),
            _ => {}
        }
        let earlier = std::mem::replace(&mut last, look(size)?);
        if last == earlier && last != Err(Damage::Changing) {
            break;
        }
    }
    last.map_err(|damage| Problem::Damaged {
        path: shown_path(file.path()),
        damage,
    })
}
