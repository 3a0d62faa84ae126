//! The files of a package folder.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail, ensure};

use crate::device::Context;
use crate::package::MAX_ENTRIES;
use crate::support::text::shown_path;

/// How the name of a zip that is still being written starts.
pub const UNFINISHED_PREFIX: &str = ".edify-pack-";
/// What version control and file managers leave in folders.
const CLUTTER: [&str; 3] = [".git", ".DS_Store", "__MACOSX"];
/// ROMs have links into these, where a PC has endless files of its own.
const KERNEL_FOLDERS: [&str; 3] = ["/dev", "/proc", "/sys"];

pub struct Member {
    /// Absolute, and without symlinks.
    pub path: PathBuf,
    pub size: u64,
    pub is_executable: bool,
}

/// Why a file cannot be an entry.
pub struct Omission {
    /// Any lines after the first say what to do.
    pub reason: String,
    /// Whether it is a link that only the phone could follow.
    pub is_phones_link: bool,
}

/// By entry name.
#[derive(Default)]
pub struct Listing {
    /// An empty folder is listed too, under a name that ends in a slash.
    pub members: BTreeMap<Vec<u8>, Member>,
    pub omitted: BTreeMap<Vec<u8>, Omission>,
}

impl Listing {
    /// Symlinks are followed, since no updater makes one from a zip entry.
    pub fn of(root: &Path) -> Result<Self> {
        let mut listing = Self::default();
        let resolved = plainly(fs::canonicalize(root), root)?;
        ensure!(resolved.is_dir(), "{} is not a folder", shown_path(root));
        listing.visit(children(root)?, b"", &mut vec![resolved])?;
        Ok(listing)
    }

    /// These files of one folder.
    pub fn of_some(paths: Vec<PathBuf>) -> Result<Self> {
        let mut listing = Self::default();
        listing.visit(paths, b"", &mut Vec::new())?;
        Ok(listing)
    }

    fn count(&self) -> usize {
        self.members.len() + self.omitted.len()
    }

    /// `open` holds the folders that lead here.
    fn visit(&mut self, paths: Vec<PathBuf>, prefix: &[u8], open: &mut Vec<PathBuf>) -> Result<()> {
        for path in paths {
            let mut name = [prefix, path.file_name().unwrap_or_default().as_bytes()].concat();
            match inspect(&path, open) {
                Ok((member, None)) => _ = self.members.insert(name, member),
                Ok((member, Some(inside))) => {
                    let count_before = self.count();
                    name.push(b'/');
                    open.push(member.path.clone());
                    self.visit(inside, &name, open)?;
                    open.pop();
                    if self.count() == count_before {
                        self.members.insert(name, member);
                    }
                }
                Err(error) => {
                    let omission = Omission {
                        reason: error.to_string(),
                        is_phones_link: is_phones_link(&path),
                    };
                    self.omitted.insert(name, omission);
                }
            }
            ensure!(
                self.count() <= MAX_ENTRIES,
                "a package holds at most {MAX_ENTRIES} files"
            );
        }
        Ok(())
    }
}

fn plainly<T>(result: std::io::Result<T>, path: &Path) -> Result<T> {
    result
        .context("read", path)
        .map_err(|error| anyhow!("{error}"))
}

/// What a folder holds, but for clutter.
pub fn children(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for child in plainly(fs::read_dir(folder), folder)? {
        let child = plainly(child, folder)?;
        let name = child.file_name();
        let is_unfinished = name.as_bytes().starts_with(UNFINISHED_PREFIX.as_bytes());
        if !is_unfinished && CLUTTER.iter().all(|clutter| name != *clutter) {
            paths.push(child.path());
        }
    }
    Ok(paths)
}

fn is_phones_link(path: &Path) -> bool {
    let is_kernels = |to: PathBuf| {
        KERNEL_FOLDERS.iter().any(|it| to.starts_with(it)) && !to.starts_with("/dev/shm")
    };
    path.is_symlink() && fs::canonicalize(path).ok().is_none_or(is_kernels)
}

/// Also gives what it holds, if it is a folder.
fn inspect(path: &Path, open: &[PathBuf]) -> Result<(Member, Option<Vec<PathBuf>>)> {
    let shown = shown_path(path);
    if path
        .file_name()
        .unwrap_or_default()
        .as_bytes()
        .contains(&b'\\')
    {
        bail!("{shown} has a backslash in its name, which a zip takes for a folder's end");
    }
    if is_phones_link(path) {
        let target = if path.exists() {
            "the kernel's files"
        } else {
            "nothing"
        };
        bail!(
            "{shown} is a symlink to {target} on this PC.\nDelete it, and make it on the device with symlink() in the script."
        );
    }
    let metadata = plainly(fs::metadata(path), path)?;
    let is_folder = metadata.is_dir();
    ensure!(
        is_folder || metadata.is_file(),
        "{shown} is neither a file nor a folder"
    );
    let member = Member {
        path: plainly(fs::canonicalize(path), path)?,
        size: if is_folder { 0 } else { metadata.len() },
        is_executable: is_folder || metadata.permissions().mode() & 0o100 != 0,
    };
    let is_loop = open.iter().any(|folder| folder.starts_with(&member.path));
    ensure!(!is_loop, "{shown} is a symlink loop");
    Ok((member, is_folder.then(|| children(path)).transpose()?))
}
