//! What a run changed, found by comparing each touched path with how it was.

use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::files::kind_of;
use super::records::Attributes;
use super::{FILES, Partition, Simulation, tree};
use crate::device::Kind;
use crate::support::digest::{Hasher, Sha1};
use crate::support::parallel::lock;
use crate::support::text::shown_path;

pub struct Change {
    /// "added", "changed" or "removed".
    pub verb: &'static str,
    /// Within the device folder.
    pub path: String,
    pub details: String,
}

#[derive(PartialEq, Eq)]
pub struct Snapshot {
    kind: Kind,
    size: u64,
    hash: Option<Sha1>,
    target: Option<PathBuf>,
    attributes: Attributes,
}

fn verb(was_there: bool, is_there: bool) -> &'static str {
    match (was_there, is_there) {
        (false, _) => "added",
        (true, true) => "changed",
        (true, false) => "removed",
    }
}

impl Simulation {
    fn snapshot(&self, path: &Path, needs_hash: bool) -> Option<Snapshot> {
        // A directory above it may have become a link since.
        self.resolve(path, false)
            .ok()
            .filter(|found| found == path)?;
        let host = self.on_host(path);
        let found = fs::symlink_metadata(&host).ok()?;
        Some(Snapshot {
            kind: kind_of(&found),
            size: if found.is_file() { found.len() } else { 0 },
            hash: needs_hash.then(|| hash(&host).ok()).flatten(),
            target: fs::read_link(&host).ok(),
            attributes: self.attributes(path),
        })
    }

    /// Call this before a resolved path changes.
    pub(super) fn remember(&self, path: &Path) {
        if !lock(&self.originals).contains_key(path) {
            let snapshot = self.snapshot(path, true);
            lock(&self.originals).entry(path.into()).or_insert(snapshot);
        }
    }

    /// Images first, then files, each in the order of their names.
    pub fn changes(&self) -> Vec<Change> {
        let partitions = self.partitions();
        let mut changes: Vec<_> = partitions
            .iter()
            .filter_map(|it| image_change(it))
            .collect();
        changes.sort_by(|one, other| one.path.cmp(&other.path));
        let originals = lock(&self.originals);
        let files = originals.iter();
        changes.extend(files.filter_map(|(path, before)| self.file_change(path, before.as_ref())));
        changes
    }

    fn file_change(&self, path: &Path, before: Option<&Snapshot>) -> Option<Change> {
        let after = self.snapshot(path, before.is_some());
        if before == after.as_ref() {
            return None;
        }
        let is_directory = after.as_ref().or(before)?.kind == Kind::Directory;
        let mut details = Vec::new();
        if let Some(after) = &after {
            details.extend(
                after
                    .target
                    .iter()
                    .map(|to| format!("-> {}", shown_path(to))),
            );
            details.extend((after.kind == Kind::File).then(|| format!("{} bytes", after.size)));
            details.extend(Some(after.attributes.describe()).filter(|text| !text.is_empty()));
        }
        let slash = if is_directory && path.parent().is_some() {
            "/"
        } else {
            ""
        };
        Some(Change {
            verb: verb(before.is_some(), after.is_some()),
            path: format!("{FILES}{}{slash}", shown_path(path)),
            details: details.join(", "),
        })
    }
}

fn image_change(partition: &Partition) -> Option<Change> {
    let history = Some(partition.history()).filter(|history| history.is_changed)?;
    let (before, after) = (history.first_length, partition.length().ok()?);
    let details = match (before, after) {
        (None, None) => return None,
        (Some(before), Some(after)) if before != after => format!("{after} bytes, was {before}"),
        (_, Some(after)) => format!("{after} bytes"),
        (_, None) => String::new(),
    };
    Some(Change {
        verb: verb(before.is_some(), after.is_some()),
        path: format!("{}.img", partition.name),
        details,
    })
}

fn hash(path: &Path) -> io::Result<Sha1> {
    let mut file = tree::open_plain(path, false)?;
    let (mut hasher, mut buffer) = (Hasher::default(), vec![0; 64 << 10]);
    while let count @ 1.. = file.read(&mut buffer)? {
        hasher.add(&buffer[..count]);
    }
    Ok(hasher.finish())
}
