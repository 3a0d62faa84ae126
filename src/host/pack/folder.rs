//! The files of a package folder.

use std::fs;
use std::path::Path;

use anyhow::{Result, bail};

use super::archive::{Content, Entries, Entry};
use crate::host::input::listing::Listing;
use crate::host::terminal::remark;
use crate::support::text::shown_path;

/// The folder as entries, without the zip that is being made and the key that signs it.
pub(super) fn entries(root: &Path, zip: &Path, key: Option<&Path>) -> Result<Entries> {
    let listing = Listing::of(root)?;
    if let Some(omission) = listing.omitted.values().next() {
        bail!("{}", omission.reason);
    }
    let (root, key) = (root.canonicalize()?, key.map(fs::canonicalize).transpose()?);
    let mut entries = Entries::new();
    for (name, member) in listing.members {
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
