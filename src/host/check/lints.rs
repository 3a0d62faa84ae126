//! The faults that a script shows by itself.

use std::collections::{BTreeMap, BTreeSet};

use super::report::{Diagnostic, Report};
use super::script::{Parsed, is_partition};
use super::{Target, aborts, stock};
use crate::builtins::Functions;
use crate::builtins::effects::{Effect, Foreseen};
use crate::builtins::numbers::c_integer;
use crate::host::input::misplaced_shell;
use crate::host::simulation::survey::{constant, patched_partition};
use crate::plan::{Step, Use};
use crate::script::Expr;
use crate::support::text::shown;

pub fn check(
    script: &Parsed,
    steps: &[Step],
    is_packaged: &dyn Fn(&[u8]) -> bool,
    target: &Target,
    report: &mut Report,
) {
    if let Some(problem) =
        misplaced_shell(script.source.bytes()).filter(|_| !script.errors.is_empty())
    {
        return report
            .add(Diagnostic::error("syntax", problem).at(script.place(Default::default())));
    }
    for error in &script.errors {
        let mut diagnostic = Diagnostic::error("syntax", &error.problem);
        diagnostic.place = (!error.problem.is_global()).then(|| script.place(error.span));
        report.add(diagnostic);
    }
    let (functions, calls, mut unknown) = (Functions::default(), script.calls(), BTreeSet::new());
    for call in &calls {
        if !unknown.contains(&call.name)
            && let Err(error) = functions.check_name(&script.source, call.expr, is_packaged)
        {
            unknown.insert(&call.name);
            report.add(
                Diagnostic::error("unknown-function", error.problem)
                    .at(script.name_place(call.expr)),
            );
        }
        let builtin = functions.builtin(call.name.as_bytes());
        if let Some(used) = builtin.and_then(|it| it.surplus(call.arguments.len())) {
            let text = format!("{} ignores its arguments past number {used}", call.name);
            report
                .add(Diagnostic::warning("argument-count", text).at(script.name_place(call.expr)));
        }
    }
    aborts::check(script, &calls, steps, target, report);
    steps
        .iter()
        .for_each(|step| always_true(script, step, report));
    decimal_modes(script, steps, &functions, report);
    if target.pedantic {
        unchecked_mounts(script, steps, report);
        unchecked_writes(script, steps, report);
    }
    if let Some(version) = target.stock {
        stock::check_text(script, version, report);
        let known = calls.iter().filter(|call| !unknown.contains(&call.name));
        stock::check_calls(script, known, &functions, version, report);
    }
}

fn always_true(script: &Parsed, step: &Step, report: &mut Report) {
    let Effect::Runs(words) = &step.effect else {
        return;
    };
    // A builtin that runs a tool of its own has one word more than it has arguments.
    let gives_status = words.len() == script.arguments(step).len();
    if gives_status && matches!(step.result, Use::Must(_) | Use::Tested) {
        let name = shown(script.source.word(step.call.span));
        let text = format!(
            "this test of {name} cannot fail: every status is true, even \"256\"\n\
             Compare the status: {name}(...) == \"0\""
        );
        report.add(Diagnostic::warning("cannot-fail", text).at(script.name_place(step.call)));
    }
}

/// The arguments that the builtin's form calls a mode, or that follow such a key.
fn modes<'a>(script: &Parsed, step: &Step<'a>, functions: &Functions) -> Vec<&'a Expr> {
    let builtin = functions.builtin(&script.source.word(step.call.span));
    let form = builtin.and_then(|builtin| builtin.forms.first());
    let names = Vec::from_iter(form.map_or("", |form| form.arguments).split(", "));
    let (arguments, has_keys) = (script.arguments(step), names.contains(&"[key"));
    let is_mode = |index: usize| match index.checked_sub(1).filter(|key| has_keys && key % 2 == 1) {
        Some(key) => {
            constant(&script.source, &arguments[key]).is_some_and(|key| key.ends_with(b"mode"))
        }
        None => names.get(index).is_some_and(|name| name.ends_with("mode")),
    };
    (0..arguments.len())
        .filter(|&index| is_mode(index))
        .map(|index| &arguments[index])
        .collect()
}

/// Once for each number.
fn decimal_modes(script: &Parsed, steps: &[Step], functions: &Functions, report: &mut Report) {
    let mut found = BTreeMap::new();
    let setters = steps
        .iter()
        .filter(|step| matches!(step.effect, Effect::SetsMetadata(_)));
    for mode in setters.flat_map(|step| modes(script, step, functions)) {
        let digits = constant(&script.source, mode).unwrap_or_default();
        let octal = c_integer::<u32>(&[b"0", &digits[..]].concat());
        if let Some((written, meant)) = c_integer::<u32>(&digits).zip(octal)
            && written != meant
            // 420 is how a program that prints decimals writes 0644.
            && (is_likely_mode(meant) || !is_likely_mode(written))
        {
            found.entry((written, meant)).or_insert((mode.span, 0)).1 += 1;
        }
    }
    for ((written, meant), (span, count)) in found {
        let text = format!(
            "the mode {written} has no leading zero, so it is decimal and means 0{written:o}\nWrite 0{meant:o}."
        );
        report.add(
            Diagnostic::warning("decimal-mode", text)
                .at(script.place(span))
                .and_more(count - 1),
        );
    }
}

/// Whether the owner can read, the group can do no more than the owner, and so on down.
fn is_likely_mode(mode: u32) -> bool {
    let [owner, group, others] = [6, 3, 0].map(|shift| mode >> shift & 7);
    mode <= 0o7777 && owner & 4 != 0 && group & !owner == 0 && others & !group == 0
}

/// Once for each mount point.
fn unchecked_mounts(script: &Parsed, steps: &[Step], report: &mut Report) {
    let (mut reported, mut next_deed) = (Vec::new(), None::<&Step>);
    for step in steps.iter().rev() {
        match &step.effect {
            Effect::Mounts(volume) if step.result == Use::Dropped => {
                let point = volume.point.as_ref().and_then(Foreseen::text);
                let is_checked = next_deed.zip(point).is_some_and(|(next, point)| {
                    let path = script
                        .arguments(next)
                        .first()
                        .and_then(|it| constant(&script.source, it));
                    matches!(next.effect, Effect::Asks | Effect::ReadsFileProperty { .. })
                        && path.is_some_and(|path| path.starts_with(point))
                });
                reported.extend((!is_checked).then_some((step, point)));
            }
            Effect::Mounts(_) | Effect::Says(_) | Effect::Aborts(_) | Effect::Nothing => {}
            _ => next_deed = Some(step),
        }
    }
    let mut seen = BTreeSet::new();
    for (step, point) in reported.into_iter().rev() {
        let point = point.map_or("its mount point".into(), shown);
        let text = format!(
            "if this mount fails, the script goes on with nothing at {point}\n\
             Write mount(...) || abort(\"...\");"
        );
        if seen.insert(point) {
            report
                .add(Diagnostic::warning("unchecked-mount", text).at(script.name_place(step.call)));
        }
    }
}

fn writes_partition(effect: &Effect) -> bool {
    match effect {
        Effect::Updates(_) | Effect::EditsSuper { .. } | Effect::Flashes { .. } => true,
        Effect::Extracts { destination, .. } => is_partition(destination),
        Effect::Patches(patch) => patched_partition(patch.target.start()).is_some(),
        _ => false,
    }
}

fn unchecked_writes(script: &Parsed, steps: &[Step], report: &mut Report) {
    /// A firmware package has dozens in a row, which would bury every other finding.
    const MAX_LISTED: usize = 5;
    let (mut unchecked, mut hashed_later) = (Vec::new(), BTreeSet::new());
    for step in steps.iter().rev() {
        let device = script
            .arguments(step)
            .first()
            .map(|first| script.source.text(first.span));
        if matches!(
            step.effect,
            Effect::ReadsBlocks {
                ranges: Some(_),
                ..
            }
        ) {
            hashed_later.insert(device);
        }
        if step.result == Use::Dropped
            && writes_partition(&step.effect)
            && !hashed_later.contains(&device)
        {
            unchecked.push(step);
        }
    }
    for (step, number) in unchecked.iter().rev().zip(1..=MAX_LISTED) {
        let text = format!(
            "if this partition write fails, the install goes on and can still succeed\n\
             Write {}(...) || abort(\"...\");",
            shown(script.source.word(step.call.span))
        );
        let more = if number == MAX_LISTED {
            unchecked.len() - number
        } else {
            0
        };
        report.add(
            Diagnostic::warning("unchecked-write", text)
                .at(script.name_place(step.call))
                .and_more(more),
        );
    }
}
