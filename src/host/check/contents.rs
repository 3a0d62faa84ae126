//! A package's entries, read so that one that fails is reported once and hides nothing else.

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::path::Path;

use super::report::{Diagnostic, Report};
use crate::device::{self, Linux};
use crate::host::input::{self, Input};
use crate::host::terminal::progress_bar;
use crate::package::{self, Entry, Method, normal_name};
use crate::support::parallel::Resources;
use crate::support::text::{as_path, shown, shown_path};

pub struct Contents<'a> {
    pub input: &'a Input,
    label: &'a Path,
    /// These have been reported, and are not read again.
    damaged: BTreeSet<&'a [u8]>,
}

impl<'a> Contents<'a> {
    /// Reads every entry through, and reports those that fail.
    pub fn checked(input: &'a Input, label: &'a Path, report: &mut Report) -> Self {
        let entries = input.package.entries();
        let total = entries
            .iter()
            .fold(0, |sum, entry| entry.size.saturating_add(sum));
        let (bar, mut damaged) = (progress_bar("Checking", total), BTreeSet::new());
        // A password or a method is one fault, however many entries it covers.
        let mut methods = Vec::new();
        for entry in entries.iter().filter(|entry| !entry.is_folder()) {
            if let Err(error) = input.package.check(entry) {
                damaged.insert(&*entry.name);
                if !methods.contains(&entry.method) {
                    report.add(Diagnostic::error("damaged-entry", error));
                    let is_readable = matches!(entry.method, Method::Stored | Method::Deflated);
                    methods.extend((!is_readable).then_some(entry.method));
                }
            }
            bar.inc(entry.size);
        }
        report_omissions(input, report);
        Self {
            input,
            label,
            damaged,
        }
    }

    /// Sorted. Those of folders end in a slash.
    pub fn names(&self) -> impl Iterator<Item = &'a [u8]> + Clone + use<'a> {
        self.input
            .package
            .entries()
            .iter()
            .map(|entry| &*entry.name)
    }

    /// Those that could not be read count too.
    pub fn names_under(&self, folder: &[u8]) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let prefix = normal_name(&[folder, b"/"].concat());
        let entries = self.input.package.entries_under(&prefix).iter();
        let omitted = self
            .input
            .omitted
            .range(prefix.clone()..)
            .map(|(name, _)| &name[..]);
        let omitted = omitted.take_while(move |name| name.starts_with(&prefix));
        entries.map(|entry| &*entry.name).chain(omitted)
    }

    /// Whether there is such a file, even one that cannot be read.
    pub fn has(&self, name: &[u8]) -> bool {
        self.size(name).is_some() || self.input.omitted.contains_key(&normal_name(name))
    }

    /// None if there is no such file.
    pub fn size(&self, name: &[u8]) -> Option<u64> {
        Some(self.input.package.entry(name).ok()?.size)
    }

    fn sound_entry(&self, name: &[u8]) -> Option<&'a Entry> {
        let entry = self.input.package.entry(name).ok();
        entry.filter(|entry| !self.damaged.contains(&*entry.name))
    }

    pub fn is_compressed(&self, name: &[u8]) -> bool {
        self.sound_entry(name)
            .is_some_and(|entry| entry.method == Method::Deflated)
    }

    /// An entry's first bytes. There are none if it is absent or damaged.
    pub fn head(&self, name: &[u8]) -> Vec<u8> {
        let entry = self.sound_entry(name);
        entry.map_or(Vec::new(), |entry| input::head(&self.input.package, entry))
    }

    /// What diagnostics call an entry.
    pub fn label(&self, name: &[u8]) -> String {
        shown_path(self.label.join(as_path(&normal_name(name))))
    }

    /// Hands an entry's stream to `consume`. None if it is absent, damaged or encrypted, or that fails.
    pub fn with_reader<T>(
        &self,
        name: &[u8],
        report: &mut Report,
        consume: impl FnOnce(&mut (dyn Read + Send)) -> io::Result<T>,
    ) -> Option<T> {
        self.with_entry(name, report, |entry| {
            let reader = self.input.package.reader(entry);
            consume(&mut reader.map_err(io::Error::other)?)
        })
    }

    /// As [`Self::with_reader`], with the stream decoded as new data is.
    pub fn with_decoded<T>(
        &self,
        name: &[u8],
        report: &mut Report,
        consume: impl FnOnce(&mut (dyn Read + Send)) -> io::Result<T>,
    ) -> Option<T> {
        self.with_entry(name, report, |entry| {
            let decoded = self
                .input
                .package
                .decode(entry, Resources::detect(&Linux), consume);
            decoded.map_err(io::Error::other)?.0
        })
    }

    fn with_entry<T>(
        &self,
        name: &[u8],
        report: &mut Report,
        read: impl FnOnce(&Entry) -> io::Result<T>,
    ) -> Option<T> {
        let entry = self
            .sound_entry(name)
            .filter(|_| !self.is_encrypted(name, report))?;
        let failed = |error| {
            let text = format!(
                "cannot read {}: {}",
                shown(&entry.name),
                device::reason(&error)
            );
            report.add(Diagnostic::error("damaged-entry", text));
        };
        read(entry).map_err(failed).ok()
    }

    /// Reports it too.
    pub fn is_encrypted(&self, name: &[u8], report: &mut Report) -> bool {
        let form = input::encryption(&self.head(name));
        if let Some(form) = form {
            report.add(Diagnostic::error(
                "encrypted",
                format!("{} is {form}", shown(name)),
            ));
        }
        form.is_some()
    }

    pub fn read(&self, name: &[u8], limit: u64, report: &mut Report) -> Option<Vec<u8>> {
        let size = self.size(name)?;
        if size > limit {
            let name = shown(name);
            let error = package::Error::TooLarge { name, size, limit };
            report.add(Diagnostic::error("too-large", error));
            return None;
        }
        self.with_reader(name, report, |reader| {
            let mut data = Vec::new();
            reader.read_to_end(&mut data).map(|_| data)
        })
    }
}

/// An unpacked ROM has hundreds of links to paths on the phone, which are one fault.
fn report_omissions(input: &Input, report: &mut Report) {
    let (links, others): (Vec<_>, Vec<_>) =
        input.omitted.values().partition(|it| it.is_phones_link);
    for omission in others {
        report.add(Diagnostic::error("unreadable", &omission.reason));
    }
    if let Some(first) = links.first() {
        report.add(Diagnostic::error("unreadable", &first.reason).and_more(links.len() - 1));
    }
}
