//! The files of a package folder.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::archive::{Content, Entries, Entry, UNFINISHED_PREFIX};
use crate::host::terminal::remark;
use crate::package::MAX_ENTRIES;
use crate::support::text::shown_path;

/// What version control and file managers leave in folders.
const CLUTTER: [&str; 3] = [".git", ".DS_Store", "__MACOSX"];

pub struct Member {
    /// Absolute, and without symlinks.
    pub path: PathBuf,
    pub size: u64,
    pub is_executable: bool,
}

/// By entry name. An empty folder is listed too, under a name that ends in a slash.
pub type Listing = BTreeMap<Vec<u8>, Member>;

/// Symlinks are followed, since no updater makes one from a zip entry.
pub fn list(root: &Path) -> Result<Listing> {
    let mut listing = Listing::new();
    let resolved = fs::canonicalize(root).with_context(|| unreadable(root))?;
    ensure!(resolved.is_dir(), "{} is not a folder", shown_path(root));
    visit(root, b"", &mut vec![resolved], &mut listing)?;
    Ok(listing)
}

fn unreadable(path: &Path) -> String {
    format!("cannot read {}", shown_path(path))
}

fn visit(folder: &Path, prefix: &[u8], open: &mut Vec<PathBuf>, out: &mut Listing) -> Result<()> {
    for child in fs::read_dir(folder).with_context(|| unreadable(folder))? {
        let child = child.with_context(|| unreadable(folder))?;
        let (path, name) = (child.path(), child.file_name());
        let is_unfinished = name.as_bytes().starts_with(UNFINISHED_PREFIX.as_bytes());
        if is_unfinished || CLUTTER.iter().any(|clutter| name == *clutter) {
            continue;
        }
        let (member, is_folder) = inspect(&path)?;
        let mut name = [prefix, name.as_bytes()].concat();
        let count_before = out.len();
        if is_folder {
            let is_loop = open.contains(&member.path);
            ensure!(!is_loop, "{} is a symlink loop", shown_path(&path));
            name.push(b'/');
            open.push(member.path.clone());
            visit(&path, &name, open, out)?;
            open.pop();
        }
        if out.len() == count_before {
            out.insert(name, member);
        }
        let is_within_limit = out.len() <= MAX_ENTRIES;
        ensure!(
            is_within_limit,
            "a package holds at most {MAX_ENTRIES} files"
        );
    }
    Ok(())
}

/// Also says whether it is a folder.
fn inspect(path: &Path) -> Result<(Member, bool)> {
    let shown = shown_path(path);
    if path
        .file_name()
        .unwrap_or_default()
        .as_bytes()
        .contains(&b'\\')
    {
        bail!("{shown} has a backslash in its name, which a zip takes for a folder's end");
    }
    if path.is_symlink() && !path.exists() {
        bail!(
            "{shown} is a symlink to nothing on this PC.\nDelete it, and make it on the device with symlink() in the script."
        );
    }
    let metadata = fs::metadata(path).with_context(|| unreadable(path))?;
    let is_folder = metadata.is_dir();
    let is_packable = is_folder || metadata.is_file();
    ensure!(is_packable, "{shown} is neither a file nor a folder");
    let member = Member {
        path: fs::canonicalize(path).with_context(|| unreadable(path))?,
        size: if is_folder { 0 } else { metadata.len() },
        is_executable: is_folder || metadata.permissions().mode() & 0o100 != 0,
    };
    Ok((member, is_folder))
}

/// The folder as entries, without the zip that is being made and the key that signs it.
pub(super) fn entries(root: &Path, zip: &Path, key: Option<&Path>) -> Result<Entries> {
    let listing = list(root)?;
    let (root, key) = (root.canonicalize()?, key.map(fs::canonicalize).transpose()?);
    let mut entries = Entries::new();
    for (name, member) in listing {
        let shown = crate::support::text::shown(&name);
        if member.path == zip {
            continue;
        }
        if key.as_ref() == Some(&member.path) {
            remark(format_args!(
                "note: {shown} is the private key, so it is left out"
            ));
            continue;
        }
        if !member.path.starts_with(&root) {
            let origin = shown_path(&member.path);
            remark(format_args!(
                "note: {shown} is packed from {origin}, through a symlink"
            ));
        }
        let entry = Entry {
            is_executable: member.is_executable,
            ..Entry::new(Content::Path(member.path), member.size)
        };
        entries.insert(name, entry);
    }
    Ok(entries)
}
