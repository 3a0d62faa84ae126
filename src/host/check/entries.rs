//! Entries that the script names and the package lacks.

use super::calls::{Call, Use};
use super::contents::Contents;
use super::report::{Diagnostic, Report, Severity};
use crate::package::{Error, normal_name};
use crate::support::text::shown;

/// Looking for a near name takes a pass over all names, so it is done for the first few only.
const MAX_SUGGESTIONS: usize = 50;

pub fn check(calls: &[Call], contents: &Contents, report: &mut Report) {
    let mut suggestions = 0..MAX_SUGGESTIONS;
    for call in calls {
        if call.name == "package_extract_dir" {
            check_folder(call, contents, report);
        }
        for (index, name) in named_files(call) {
            if contents.has(&name) {
                continue;
            }
            let near = suggestions.next().and_then(|_| near_name(&name, contents));
            let help = near.map_or(String::new(), |near| {
                format!("\nDid you mean {}?", shown(near))
            });
            // A script that branches on the result may be ready for the entry's absence.
            let is_optional = matches!(call.result, Use::Chooses | Use::Spare)
                && call.name == "package_extract_file";
            let severity = if is_optional {
                Severity::Warning
            } else {
                Severity::Error
            };
            let text = format!("{}{help}", Error::NoEntry(shown(&name)));
            report.add(
                Diagnostic::new(severity, "missing-entry", text).at(call.argument_place(index)),
            );
        }
    }
}

/// Each with the index of the argument that names it.
fn named_files(call: &Call) -> Vec<(usize, Vec<u8>)> {
    let (indexes, prefix): (&[usize], &[u8]) = match &*call.name {
        "package_extract_file" if call.result != Use::Hashed => (&[0], b""),
        "write_firmware_image" => (&[0], b"PACKAGE:"),
        _ if call.is_block_update() => (&[2, 3], b""),
        _ => (&[], b""),
    };
    let named = |&index: &usize| Some((index, call.text(index)?.strip_prefix(prefix)?.to_vec()));
    indexes.iter().filter_map(named).collect()
}

/// An entry that differs by case, by its folder, by one more ending or by a slip or two.
fn near_name<'a>(name: &[u8], contents: &'a Contents) -> Option<&'a [u8]> {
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

fn check_folder(call: &Call, contents: &Contents, report: &mut Report) {
    let Some(folder) = call.text(0) else { return };
    let mut names = contents.names_under(&folder).peekable();
    if names.peek().is_none() {
        // Android's generator named this folder whether or not a build had one.
        let severity = if folder == b"recovery" {
            Severity::Warning
        } else {
            Severity::Error
        };
        let text = format!(
            "the package has no folder {}\nThe call would extract nothing, and still succeed.",
            shown(&folder)
        );
        report.add(Diagnostic::new(severity, "missing-entry", text).at(call.argument_place(0)));
    }
    let climbs = |name: &&[u8]| name.split(|&byte| byte == b'/').any(|part| part == b"..");
    if let Some(name) = names.find(climbs) {
        let text = format!(
            "the entry {} would climb out of the destination",
            shown(name)
        );
        report.add(Diagnostic::error("unsafe-name", text).at(call.argument_place(0)));
    }
}
