//! The checks of a whole package, starting from its updater and its script.

use super::calls::Parsed;
use super::contents::Contents;
use super::own_updaters::OwnUpdaters;
use super::program::{self, Program};
use super::report::{Diagnostic, Report};
use super::{Target, entries, lints, metadata, partitions};
use crate::package::{
    Error, FUNCTIONS_FOLDER, METADATA_ENTRY, SCRIPT_ENTRY, UPDATER_ENTRY, why_no_script,
};
use crate::script::MAX_SCRIPT_SIZE;

pub fn check(contents: &Contents, target: &Target, report: &mut Report) {
    let script_name = SCRIPT_ENTRY.as_bytes();
    let updater = contents.read(
        UPDATER_ENTRY.as_bytes(),
        program::MAX_SIZE as u64,
        &mut Report::new("".as_ref()),
    );
    let is_shell = updater.is_some_and(|bytes| bytes.starts_with(b"#!"));
    if contents.size(script_name).is_none() && !is_shell {
        match why_no_script(contents.names()) {
            // Everything else would seem to be missing too.
            error @ Error::WrappingFolder(_) => {
                return report.add(Diagnostic::error("wrapping-folder", error));
            }
            error @ Error::AbPackage => return report.add(Diagnostic::error("no-script", error)),
            error => report.add(Diagnostic::error("no-script", error)),
        }
    }
    let updater = check_updater(contents, target, report);
    let saved = contents.read(script_name, MAX_SCRIPT_SIZE as u64, report);
    let script = saved.map(|saved| Parsed::new(contents.label(script_name), saved));
    let script = script.filter(|script| {
        updater != Some(Program::Script) || (script.errors.is_empty() && !is_placeholder(script))
    });
    let calls = script.as_ref().map(Parsed::calls).unwrap_or_default();
    if let Some(script) = &script {
        let own = OwnUpdaters::new(|name| {
            contents.read(name.as_bytes(), program::MAX_SIZE as u64, report)
        });
        let is_packaged = |name: &[u8]| {
            let entry = [FUNCTIONS_FOLDER.as_bytes(), name].concat();
            (!name.contains(&b'/') && contents.size(&entry).is_some()) || own.may_have(name)
        };
        lints::check(script, &calls, &is_packaged, target, report);
        own.doubts().into_iter().for_each(|doubt| report.add(doubt));
        entries::check(&calls, contents, report);
        if script.errors.is_empty() {
            partitions::check_op_list_is_applied(&calls, contents, report);
        }
    }
    if !contents.is_folder() && contents.size(METADATA_ENTRY.as_bytes()).is_none() {
        metadata::absence(target.stock)
            .into_iter()
            .for_each(|it| report.add(it));
    }
    partitions::check(&calls, contents, target.stock, report);
}

/// A package whose update-binary is a shell script has a comment or a few words for a script.
fn is_placeholder(script: &Parsed) -> bool {
    let mut lines = script.source.bytes().split(|&byte| byte == b'\n');
    lines.all(|line| line.trim_ascii_start().starts_with(b"#") || !line.contains(&b'('))
}

fn check_updater(contents: &Contents, target: &Target, report: &mut Report) -> Option<Program> {
    let name = UPDATER_ENTRY.as_bytes();
    if contents.size(name).is_none() {
        let text =
            format!("the package has no {UPDATER_ENTRY}\n`edify pack` adds one to a folder.");
        report.add(match contents.is_folder() {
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
