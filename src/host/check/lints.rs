//! The faults that a script shows by itself.

use std::collections::BTreeSet;

use super::calls::{Call, Parsed, Use};
use super::report::{Diagnostic, Report};
use super::{Target, stock};
use crate::builtins::Functions;
use crate::builtins::numbers::c_integer;
use crate::support::text::shown;

pub fn check(
    script: &Parsed,
    calls: &[Call],
    is_packaged: &dyn Fn(&[u8]) -> bool,
    target: &Target,
    report: &mut Report,
) {
    for error in &script.errors {
        let mut diagnostic = Diagnostic::error("syntax", &error.problem);
        diagnostic.place = (!error.problem.is_global()).then(|| script.place(error.span));
        report.add(diagnostic);
    }
    let functions = Functions::default();
    let mut unknown = BTreeSet::new();
    for call in calls {
        if !unknown.contains(&call.name)
            && let Err(error) = functions.check_name(&script.source, call.expr, is_packaged)
        {
            unknown.insert(&call.name);
            report.add(Diagnostic::error("unknown-function", error.problem).at(call.place()));
        }
        let builtin = functions.builtin(call.name.as_bytes());
        if let Some(problem) = builtin.and_then(|it| it.count_problem(call.arguments.len())) {
            let text = format!(
                "{} {problem}\nThe script aborts if this call runs.",
                call.name
            );
            report.add(Diagnostic::warning("argument-count", text).at(call.place()));
        }
        if let Some(used) = builtin.and_then(|it| it.surplus(call.arguments.len())) {
            let text = format!("{} ignores its arguments past number {used}", call.name);
            report.add(Diagnostic::warning("argument-count", text).at(call.place()));
        }
        always_true(call, report);
        decimal_modes(call, report);
    }
    if target.pedantic {
        unchecked_mounts(calls, report);
        unchecked_writes(calls, report);
    }
    if let Some(version) = target.stock {
        stock::check_text(script, version, report);
        let known = calls.iter().filter(|call| !unknown.contains(&call.name));
        stock::check_calls(known, &functions, version, report);
    }
}

fn always_true(call: &Call, report: &mut Report) {
    if call.name == "run_program" && matches!(call.result, Use::Required | Use::Chooses) {
        let text = "this test of run_program cannot fail: every status is true, even \"256\"\n\
                    Compare the status: run_program(...) == \"0\"";
        report.add(Diagnostic::warning("cannot-fail", text).at(call.place()));
    }
}

fn decimal_modes(call: &Call, report: &mut Report) {
    let is_mode_key = |index| {
        matches!(
            call.text(index).as_deref(),
            Some(b"mode" | b"dmode" | b"fmode")
        )
    };
    let positions = match &*call.name {
        "set_perm" => vec![2],
        "set_perm_recursive" => vec![2, 3],
        "set_metadata" | "set_metadata_recursive" => {
            let values = (2..call.arguments.len()).step_by(2);
            values.filter(|index| is_mode_key(index - 1)).collect()
        }
        _ => return,
    };
    for index in positions {
        let Some(digits) = call.text(index) else {
            continue;
        };
        let octal = c_integer::<u32>(&[b"0", &digits[..]].concat());
        if let Some((written, meant)) = c_integer::<u32>(&digits).zip(octal)
            && written != meant
            // 420 is how a program that prints decimals writes 0644.
            && (is_likely_mode(meant) || !is_likely_mode(written))
        {
            let text = format!(
                "the mode {written} has no leading zero, so it is decimal and means 0{written:o}\nWrite 0{meant:o}."
            );
            report.add(Diagnostic::warning("decimal-mode", text).at(call.argument_place(index)));
        }
    }
}

/// Whether the owner can read, the group can do no more than the owner, and so on down.
fn is_likely_mode(mode: u32) -> bool {
    let [owner, group, others] = [6, 3, 0].map(|shift| mode >> shift & 7);
    mode <= 0o7777 && owner & 4 != 0 && group & !owner == 0 && others & !group == 0
}

fn mount_point(call: &Call) -> Option<Vec<u8>> {
    call.text(if call.arguments.len() == 3 { 2 } else { 3 })
}

/// Once for each mount point.
fn unchecked_mounts(calls: &[Call], report: &mut Report) {
    let (mut reported, mut next_deed) = (Vec::new(), None::<&Call>);
    for call in calls.iter().rev() {
        match &*call.name {
            "mount" if call.result == Use::Ignored => {
                let point = mount_point(call);
                let is_checked = next_deed.zip(point.as_ref()).is_some_and(|(next, point)| {
                    matches!(&*next.name, "is_mounted" | "file_getprop")
                        && next.text(0).is_some_and(|path| path.starts_with(point))
                });
                reported.extend((!is_checked).then_some((call, point)));
            }
            "mount" | "assert" | "ifelse" | "ui_print" | "show_progress" | "set_progress" => {}
            _ => next_deed = Some(call),
        }
    }
    let mut seen = BTreeSet::new();
    for (call, point) in reported.into_iter().rev() {
        let point = point.map_or("its mount point".into(), shown);
        let text = format!(
            "if this mount fails, the script goes on with nothing at {point}\n\
             Write mount(...) || abort(\"...\");"
        );
        if seen.insert(point) {
            report.add(Diagnostic::warning("unchecked-mount", text).at(call.place()));
        }
    }
}

fn writes_partition(call: &Call) -> bool {
    let starts = |index, starts: &[&str]| {
        let text = call.text(index).unwrap_or_default();
        starts
            .iter()
            .any(|start| text.starts_with(start.as_bytes()))
    };
    let is_partition = |index| starts(index, &["EMMC:", "MTD:"]);
    match &*call.name {
        "block_image_update"
        | "patch_partition"
        | "update_dynamic_partitions"
        | "write_raw_image" => true,
        "package_extract_file" => {
            starts(1, &["/dev/block/", "/dev/mtd", "/dev/mmcblk"])
                || call.logical_partition(1).is_some()
        }
        "apply_patch" => is_partition(1) || is_partition(0) && starts(1, &["-"]),
        _ => false,
    }
}

fn unchecked_writes(calls: &[Call], report: &mut Report) {
    /// A firmware package has dozens in a row, which would bury every other finding.
    const MAX_LISTED: usize = 5;
    let (mut unchecked, mut hashed_later) = (Vec::new(), BTreeSet::new());
    for call in calls.iter().rev() {
        let device = call
            .arguments
            .first()
            .map(|first| call.script.source.text(first.span));
        if call.name == "range_sha1" {
            hashed_later.insert(device);
        }
        if call.result == Use::Ignored && writes_partition(call) && !hashed_later.contains(&device)
        {
            unchecked.push(call);
        }
    }
    for (call, number) in unchecked.iter().rev().zip(1..=MAX_LISTED) {
        let mut text = format!(
            "if this partition write fails, the install goes on and can still succeed\n\
             Write {}(...) || abort(\"...\");",
            call.name
        );
        if let (MAX_LISTED, more @ 1..) = (number, unchecked.len() - number) {
            text += &format!("\nThe same goes for {more} more after this one.");
        }
        report.add(Diagnostic::warning("unchecked-write", text).at(call.place()));
    }
}
