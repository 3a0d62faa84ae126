//! The checks of a whole package, starting from its updater and its script.

use super::calls::Parsed;
use super::contents::Contents;
use super::program::{self, Program};
use super::report::{Diagnostic, Report};
use super::{Target, entries, lints, partitions};
use crate::package::{Error, FUNCTIONS_FOLDER, SCRIPT_ENTRY, UPDATER_ENTRY, why_no_script};
use crate::script::MAX_SCRIPT_SIZE;

pub fn check(contents: &Contents, target: &Target, report: &mut Report) {
    let script_name = SCRIPT_ENTRY.as_bytes();
    if contents.size(script_name).is_none() {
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
    let script =
        script.filter(|script| updater != Some(Program::Script) || !is_placeholder(script));
    let calls = script.as_ref().map(Parsed::calls).unwrap_or_default();
    if let Some(script) = &script {
        let is_packaged = |name: &[u8]| {
            let entry = [FUNCTIONS_FOLDER.as_bytes(), name].concat();
            !name.contains(&b'/') && contents.size(&entry).is_some()
        };
        lints::check(script, &calls, &is_packaged, target, report);
        entries::check(&calls, contents, report);
        if script.errors.is_empty() {
            partitions::check_op_list_is_applied(&calls, contents, report);
        }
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
