//! The checks of a whole package, starting from its kind, its updater and its script.

use std::collections::BTreeSet;
use std::path::Path;

use super::contents::Contents;
use super::own_updaters::OwnUpdaters;
use super::program::{self, Arch, Program};
use super::report::{Diagnostic, Report};
use super::script::Parsed;
use super::{Target, entries, lints, metadata, partitions, zip_features};
use crate::builtins::{Functions, packaged_function};
use crate::host::input::{Input, Kind};
use crate::host::steps::Staging;
use crate::package::{
    Entry, METADATA_ENTRY, SCRIPT_ENTRY, UPDATER_ENTRY, normal_name, why_no_script,
};
use crate::plan::Step;
use crate::script::MAX_SCRIPT_SIZE;
use crate::support::text::{as_path, shown};

pub fn check(input: &Input, path: &Path, label: &Path, target: &Target, report: &mut Report) {
    let contents = &Contents::checked(input, label, report);
    match &input.kind {
        // Everything else would seem to be missing too.
        kind @ Kind::Wrapped(_) => return report.add(Diagnostic::error("wrapping-folder", kind)),
        kind @ (Kind::Seamless | Kind::Nested(_)) => {
            return report.add(Diagnostic::error("no-script", kind));
        }
        kind @ Kind::Shell(_) => report.notes.push(kind.to_string().replace('\n', ". ")),
        Kind::Plain | Kind::Aroma => check_script(contents, target, report),
    }
    let updater = check_updater(contents, target, report);
    let is_for_64_bits = match target.arch {
        Some(arch) => arch != Arch::Armv7,
        None => updater.is_some_and(Program::is_for_64_bits),
    };
    if !input.is_folder
        && !contents.has(METADATA_ENTRY.as_bytes())
        && let Some(refusal) = metadata::absence(target.stock)
    {
        report.add(refusal);
    }
    let zip = (!input.is_folder).then_some(path);
    zip_features::check(zip, contents.names(), is_for_64_bits, target.stock, report);
}

fn check_script(contents: &Contents, target: &Target, report: &mut Report) {
    let name = SCRIPT_ENTRY.as_bytes();
    if !contents.has(name) {
        report.add(Diagnostic::error(
            "no-script",
            why_no_script(contents.names()),
        ));
    }
    let saved = contents.read(name, MAX_SCRIPT_SIZE as u64, report);
    let script = saved.map(|saved| Parsed::new(contents.label(name), saved));
    let (functions, has_entry) = (Functions::default(), |name: &[u8]| contents.has(name));
    let steps = script
        .as_ref()
        .map(|script| script.plan(&functions, &has_entry))
        .unwrap_or_default();
    if let Some(script) = &script {
        let own = OwnUpdaters::new(|name| {
            contents.read(name.as_bytes(), program::MAX_SIZE as u64, report)
        });
        let package = &contents.input.package;
        let is_packaged =
            |name: &[u8]| packaged_function(package, name).is_some() || own.may_have(name);
        lints::check(script, &steps, &is_packaged, target, report);
        own.doubts().into_iter().for_each(|doubt| report.add(doubt));
        entries::check(script, &steps, contents, target, report);
        if script.errors.is_empty() {
            partitions::check_op_list_is_applied(&steps, contents, report);
        }
    }
    partitions::check(script.as_ref(), &steps, contents, target.stock, report);
    check_symlinks(&steps, contents, report);
}

/// Only those that the script extracts do harm.
fn check_symlinks(steps: &[Step], contents: &Contents, report: &mut Report) {
    let origins = steps
        .iter()
        .filter_map(|step| Some(normal_name(Staging::of(step)?.1)));
    let origins = BTreeSet::from_iter(origins.map(|origin| as_path(&origin).to_owned()));
    let is_extracted = |entry: &&Entry| {
        as_path(&entry.name)
            .ancestors()
            .any(|it| origins.contains(it))
    };
    let links = contents
        .input
        .package
        .entries()
        .iter()
        .filter(|entry| entry.is_symlink());
    let mut links = links.filter(is_extracted);
    if let Some(first) = links.next() {
        let text = format!(
            "the entry {} is a symlink, which an updater installs as a small text file\n\
             Leave it out, and make it with symlink() in the script.",
            shown(&first.name)
        );
        report.add(Diagnostic::warning("symlink-entry", text).and_more(links.count()));
    }
}

fn check_updater(contents: &Contents, target: &Target, report: &mut Report) -> Option<Program> {
    let name = UPDATER_ENTRY.as_bytes();
    if !contents.has(name) {
        let text =
            format!("the package has no {UPDATER_ENTRY}\n`edify pack` adds one to a folder.");
        report.add(match contents.input.is_folder {
            true => Diagnostic::warning("no-updater", text),
            false => Diagnostic::error("no-updater", text),
        });
    }
    let bytes = contents.read(name, program::MAX_SIZE as u64, report)?;
    let program = Program::identify(&bytes);
    if let Some(problem) = program.problem(target.arch) {
        report.add(Diagnostic::warning(
            "updater",
            format!("update-binary {problem}"),
        ));
    }
    let first_line = bytes.split(|&byte| byte == b'\n').next();
    if program == Program::Script && first_line.is_some_and(|line| line.ends_with(b"\r")) {
        let text = "update-binary is a shell script with CRLF, so it cannot start\nSave it with Unix line ends.";
        report.add(Diagnostic::warning("updater", text));
    }
    Some(program)
}
