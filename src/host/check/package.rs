//! The checks of a whole package, starting from its kind, its updater and its script.

use std::path::Path;

use super::calls::Parsed;
use super::contents::Contents;
use super::own_updaters::OwnUpdaters;
use super::program::{self, Arch, Program};
use super::report::{Diagnostic, Report};
use super::{Target, entries, lints, metadata, partitions, zip_features};
use crate::builtins::packaged_function;
use crate::host::input::{Input, Kind};
use crate::package::{METADATA_ENTRY, SCRIPT_ENTRY, UPDATER_ENTRY, why_no_script};
use crate::script::MAX_SCRIPT_SIZE;
use crate::support::text::shown;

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
    let calls = script.as_ref().map(Parsed::calls).unwrap_or_default();
    if let Some(script) = &script {
        let own = OwnUpdaters::new(|name| {
            contents.read(name.as_bytes(), program::MAX_SIZE as u64, report)
        });
        let package = &contents.input.package;
        let is_packaged =
            |name: &[u8]| packaged_function(package, name).is_some() || own.may_have(name);
        lints::check(script, &calls, &is_packaged, target, report);
        own.doubts().into_iter().for_each(|doubt| report.add(doubt));
        entries::check(&calls, contents, report);
        if script.errors.is_empty() {
            partitions::check_op_list_is_applied(&calls, contents, report);
        }
    }
    partitions::check(&calls, contents, target.stock, report);
    check_symlinks(contents, report);
}

fn check_symlinks(contents: &Contents, report: &mut Report) {
    let mut links = contents
        .input
        .package
        .entries()
        .iter()
        .filter(|entry| entry.is_symlink());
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
