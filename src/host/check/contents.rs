//! A package's entries, whether it is a zip or still a folder.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::report::{Diagnostic, Report};
use crate::device;
use crate::host::pack::folder::Listing;
use crate::host::terminal::progress_bar;
use crate::package::{self, Method, Package, normal_name};
use crate::support::text::{as_path, shown, shown_path};

pub struct Contents {
    store: Store,
    label: PathBuf,
    sizes: BTreeMap<Vec<u8>, u64>,
    /// These have been reported, and are not read again.
    damaged: BTreeSet<Vec<u8>>,
}

enum Store {
    Zip(Package),
    Folder(Listing),
}

impl Contents {
    pub fn folder(listing: Listing, label: &Path) -> Self {
        Self {
            sizes: listing
                .iter()
                .map(|(name, member)| (name.clone(), member.size))
                .collect(),
            store: Store::Folder(listing),
            label: label.to_owned(),
            damaged: BTreeSet::new(),
        }
    }

    /// Reads every entry through, and reports those that fail.
    pub fn zip(package: Package, label: &Path, report: &mut Report) -> Self {
        let entries = package.entries();
        let total = entries
            .iter()
            .fold(0, |sum, entry| entry.size.saturating_add(sum));
        let (bar, mut damaged) = (progress_bar("Checking", total), BTreeSet::new());
        for entry in entries.iter().filter(|entry| !entry.is_folder()) {
            if let Err(error) = package.check(entry) {
                report.add(Diagnostic::error("damaged-entry", error));
                damaged.insert(entry.name.to_vec());
            }
            bar.inc(entry.size);
        }
        Self {
            sizes: entries
                .iter()
                .map(|entry| (entry.name.to_vec(), entry.size))
                .collect(),
            store: Store::Zip(package),
            label: label.to_owned(),
            damaged,
        }
    }

    pub fn is_folder(&self) -> bool {
        matches!(self.store, Store::Folder(_))
    }

    /// Sorted. Those of folders end in a slash.
    pub fn names(&self) -> impl Iterator<Item = &[u8]> + Clone {
        self.sizes.keys().map(Vec::as_slice)
    }

    pub fn names_under(&self, folder: &[u8]) -> impl Iterator<Item = &[u8]> {
        let prefix = normal_name(&[folder, b"/"].concat());
        let later = self
            .sizes
            .range(prefix.clone()..)
            .map(|(name, _)| name.as_slice());
        later.take_while(move |name| name.starts_with(&prefix))
    }

    /// None if there is no such file.
    pub fn size(&self, name: &[u8]) -> Option<u64> {
        let name = normal_name(name);
        self.sizes
            .get(&name)
            .copied()
            .filter(|_| !name.ends_with(b"/"))
    }

    pub fn is_compressed(&self, name: &[u8]) -> bool {
        let Store::Zip(package) = &self.store else {
            return false;
        };
        package
            .entry(name)
            .is_ok_and(|entry| entry.method == Method::Deflated)
    }

    /// What diagnostics call an entry.
    pub fn label(&self, name: &[u8]) -> String {
        shown_path(self.label.join(as_path(&normal_name(name))))
    }

    /// Hands an entry's stream to `consume`. None if it is absent or damaged, or that fails.
    pub fn with_reader<T>(
        &self,
        name: &[u8],
        report: &mut Report,
        consume: impl FnOnce(&mut (dyn Read + Send)) -> io::Result<T>,
    ) -> Option<T> {
        let name = normal_name(name);
        self.size(&name).filter(|_| !self.damaged.contains(&name))?;
        let result = match &self.store {
            Store::Folder(listing) => {
                File::open(&listing[&name].path).and_then(|mut file| consume(&mut file))
            }
            Store::Zip(package) => {
                let reader = package.entry(&name).and_then(|entry| package.reader(entry));
                reader
                    .map_err(io::Error::other)
                    .and_then(|mut reader| consume(&mut reader))
            }
        };
        let failed = |error| {
            let text = format!("cannot read {}: {}", shown(&name), device::reason(&error));
            report.add(Diagnostic::error("damaged-entry", text));
        };
        result.map_err(failed).ok()
    }

    pub fn read(&self, name: &[u8], limit: u64, report: &mut Report) -> Option<Vec<u8>> {
        let size = self.size(name)?;
        if size > limit {
            let name = shown(name);
            report.add(Diagnostic::error(
                "too-large",
                package::Error::TooLarge { name, size, limit },
            ));
            return None;
        }
        self.with_reader(name, report, |reader| {
            let mut data = Vec::new();
            reader.take(size).read_to_end(&mut data).map(|_| data)
        })
    }
}
