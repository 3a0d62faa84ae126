//! Entries that the script names and the package lacks.

use std::collections::{BTreeMap, BTreeSet};

use super::Target;
use super::contents::Contents;
use super::report::{Diagnostic, Place, Report, Severity};
use super::script::Parsed;
use crate::builtins::effects::{Effect, Foreseen};
use crate::package::normal_name;
use crate::plan::{Step, Use};
use crate::support::text::shown;

/// Looking for a near name takes a pass over all names, so it is done for the first few only.
const MAX_SUGGESTIONS: usize = 50;
/// The most names that one finding adds to its first.
const MAX_NAMED: usize = 8;
/// Android's generator names the first whether or not a build has it, and templates name the rest.
const CUSTOMARY_FOLDERS: [&[u8]; 4] = [b"recovery/", b"data/", b"cache/", b"sdcard/"];

/// The absent entries that have one cause.
struct Absence {
    place: Place,
    severity: Severity,
    is_folder: bool,
    /// As the script first writes each.
    names: Vec<Vec<u8>>,
}

struct Checker<'a> {
    script: &'a Parsed,
    contents: &'a Contents<'a>,
    /// By the folder that lacks them, or by the transfer list that they belong to.
    absences: BTreeMap<Vec<u8>, Absence>,
    /// The key of each absent name's finding.
    causes: BTreeMap<Vec<u8>, Vec<u8>>,
}

pub fn check(
    script: &Parsed,
    steps: &[Step],
    contents: &Contents,
    target: &Target,
    report: &mut Report,
) {
    let mut checker = Checker {
        script,
        contents,
        absences: BTreeMap::new(),
        causes: BTreeMap::new(),
    };
    let (probed, spare) = optional_entries(steps);
    for step in steps {
        // A script that branches on the result may be ready for the entry's absence.
        let severity = if step.result == Use::Tested {
            Severity::Warning
        } else {
            Severity::Error
        };
        match &step.effect {
            Effect::Extracts {
                entry: Foreseen::Text(name),
                ..
            } => checker.file(step, name, severity, None),
            Effect::Loads(Foreseen::Text(name)) if spare.contains(&**name) && target.pedantic => {
                checker.file(step, name, Severity::Warning, None)
            }
            Effect::Loads(Foreseen::Text(name))
                if !spare.contains(&**name) && !probed.contains(&**name) =>
            {
                checker.file(step, name, Severity::Error, None)
            }
            Effect::FlashesLater { file, .. } => {
                if let Some(name) = file.text().and_then(|file| file.strip_prefix(b"PACKAGE:")) {
                    checker.file(step, name, Severity::Error, None);
                }
            }
            Effect::Updates(update) | Effect::Verifies(update) => {
                let mut companion = update.list.entry();
                for name in [&update.new_data, &update.patches]
                    .into_iter()
                    .filter_map(Foreseen::text)
                {
                    checker.file(step, name, Severity::Error, companion);
                    companion = companion.filter(|it| !contents.has(it)).or(Some(name));
                }
            }
            Effect::ExtractsFolder {
                folder: Foreseen::Text(folder),
                ..
            } => checker.folder(step, folder, target, report),
            _ => {}
        }
    }
    for (number, absence) in checker.absences.into_values().enumerate() {
        report.add(absence.finding(contents, number < MAX_SUGGESTIONS));
    }
}

/// Those that are only hashed, which is how scripts ask whether one exists, and the empty supers
/// that a phone with metadata does not need.
fn optional_entries<'a>(steps: &'a [Step]) -> (BTreeSet<&'a [u8]>, BTreeSet<&'a [u8]>) {
    let (mut probed, mut spare) = (BTreeSet::new(), BTreeSet::new());
    for step in steps {
        match &step.effect {
            Effect::Hashes(blob) if step.result != Use::Must(true) => probed.extend(blob.entry()),
            Effect::EditsSuper {
                empty_super: Some(blob),
                ..
            } => spare.extend(blob.entry()),
            _ => {}
        }
    }
    (probed, spare)
}

impl Checker<'_> {
    /// `companion` is an entry whose absence would be the same fault.
    fn file(&mut self, step: &Step, name: &[u8], severity: Severity, companion: Option<&[u8]>) {
        if !self.contents.has(name) {
            self.add(step, name, false, severity, companion);
        }
    }

    fn folder(&mut self, step: &Step, folder: &[u8], target: &Target, report: &mut Report) {
        let mut names = self.contents.names_under(folder).peekable();
        let place = || self.script.argument_place(step, folder);
        if names.peek().is_some() {
            let climbs = |name: &&[u8]| name.split(|&byte| byte == b'/').any(|part| part == b"..");
            if let Some(name) = names.find(climbs) {
                let text = format!(
                    "the entry {} would climb out of the destination",
                    shown(name)
                );
                report.add(Diagnostic::error("unsafe-name", text).at(place()));
            }
        } else if !CUSTOMARY_FOLDERS.contains(&&*normal_name(&[folder, b"/"].concat())) {
            self.add(step, folder, true, Severity::Error, None);
        } else if target.pedantic {
            self.add(step, folder, true, Severity::Warning, None);
        }
    }

    fn add(
        &mut self,
        step: &Step,
        name: &[u8],
        is_folder: bool,
        severity: Severity,
        companion: Option<&[u8]>,
    ) {
        let normal = normal_name(name);
        let is_new = !self.causes.contains_key(&normal);
        let shared = companion.and_then(|it| self.causes.get(&normal_name(it)).cloned());
        let mut folders = memchr::memchr_iter(b'/', &normal).map(|end| &normal[..end]);
        let outermost = folders.find(|folder| self.contents.names_under(folder).next().is_none());
        let parent = memchr::memrchr(b'/', &normal)
            .filter(|_| !is_folder)
            .map(|end| &normal[..end]);
        let cause = shared.unwrap_or_else(|| outermost.or(parent).unwrap_or(&normal).to_vec());
        let cause = self.causes.entry(normal).or_insert(cause).clone();
        let absence = self.absences.entry(cause).or_insert_with(|| Absence {
            place: self.script.argument_place(step, name),
            severity,
            is_folder,
            names: Vec::new(),
        });
        absence.severity = absence.severity.min(severity);
        absence.names.extend(is_new.then(|| name.to_vec()));
    }
}

impl Absence {
    fn finding(self, contents: &Contents, may_suggest: bool) -> Diagnostic {
        let (name, others) = (&self.names[0], &self.names[1..]);
        let mut text = format!(
            "the package has no {} {}",
            if self.is_folder { "folder" } else { "entry" },
            shown(name)
        );
        if self.is_folder {
            text += "\nThe call would extract nothing, and still succeed.";
        }
        if self.is_folder && contents.has(name) {
            text += "\nThat is a file, which package_extract_file takes.";
        } else if let Some(near) = (may_suggest && !self.is_folder)
            .then(|| near_name(name, contents))
            .flatten()
        {
            text += &format!("\nDid you mean {}?", shown(near));
        }
        if !others.is_empty() {
            let named = Vec::from_iter(others.iter().take(MAX_NAMED).map(shown));
            text += &format!("\nNor has it {}.", named.join(", "));
        }
        let finding = Diagnostic::new(self.severity, "missing-entry", text).at(self.place);
        finding.and_more(others.len().saturating_sub(MAX_NAMED))
    }
}

/// An entry that differs by case, by its folder, by one more ending or by a slip or two.
fn near_name<'a>(name: &[u8], contents: &Contents<'a>) -> Option<&'a [u8]> {
    let lower = |name: &[u8]| String::from_utf8_lossy(name).to_lowercase();
    let wanted = lower(&normal_name(name));
    let is_extended = |long: &str, short: &str| {
        long.rsplit_once('.').is_some_and(|(stem, _)| stem == short)
            || long
                .strip_suffix(short)
                .is_some_and(|folder| folder.ends_with('/'))
    };
    let distance = |candidate: String| {
        if is_extended(&candidate, &wanted) || is_extended(&wanted, &candidate) {
            return Some(1);
        }
        let is_comparable = candidate.len().abs_diff(wanted.len()) <= 2 && wanted.len() <= 256;
        is_comparable
            .then(|| strsim::osa_distance(&candidate, &wanted))
            .filter(|&slips| slips <= 2)
    };
    let near = contents
        .names()
        .filter_map(|name| Some((distance(lower(name))?, name)));
    near.min().map(|(_, name)| name)
}
