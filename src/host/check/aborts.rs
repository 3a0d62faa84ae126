//! Calls that can only abort. The builtins themselves say which, when tried with no phone.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use super::Target;
use super::nowhere::Nowhere;
use super::report::{Diagnostic, Report};
use super::script::{Call, Parsed};
use crate::builtins::Functions;
use crate::builtins::effects::{Arguments, Effect, Effects, Foreseen};
use crate::install::Options;
use crate::package::Package;
use crate::plan::{Step, Use};
use crate::recovery::{Cause, Pipe};
use crate::script;
use crate::session::{self, Blob, Dispatch, Halt, OnFailure, Outcome, Session, Stop, Value};
use crate::support::text::shown;

const ADVICE: &str = "This updater aborts the script if the call runs.";

pub fn check(
    script: &Parsed,
    calls: &[Call],
    steps: &[Step],
    target: &Target,
    report: &mut Report,
) {
    // On the way to an abort, another does no harm. Android 5.1's generator relies on that.
    let doomed = steps
        .iter()
        .filter(|step| step.way.is_doomed && !target.pedantic);
    let doomed = BTreeSet::from_iter(doomed.map(|step| step.call.span.start));
    let calls = calls
        .iter()
        .filter(|call| !doomed.contains(&call.expr.span.start));
    let functions = Functions::default();
    let mut trials = Vec::new();
    for call in calls {
        let Some(builtin) = functions.builtin(call.name.as_bytes()) else {
            continue;
        };
        match builtin.count_problem(call.arguments.len()) {
            Some(problem) => {
                let text = format!("{} {problem}\n{ADVICE}", call.name);
                report.add(
                    Diagnostic::warning("argument-count", text).at(script.name_place(call.expr)),
                );
            }
            None => trials.push(call),
        }
    }
    try_calls(script, &functions, &trials, report);
    let mut last_required_hash = None;
    for step in steps
        .iter()
        .filter(|step| !doomed.contains(&step.call.span.start))
    {
        if matches!(step.effect, Effect::Hashes(_)) && step.result == Use::Must(true) {
            last_required_hash = Some(step.span.start);
        }
        // Such an abort comes of an absent entry, which is reported as that.
        let follows_hash = step
            .way
            .decided_by
            .is_some_and(|test| Some(test.start) <= last_required_hash);
        if let Some(text) = foreseen(script, step, follows_hash) {
            report.add(Diagnostic::warning("always-aborts", text).at(script.name_place(step.call)));
        }
    }
}

fn foreseen(script: &Parsed, step: &Step, follows_hash: bool) -> Option<String> {
    let name = shown(script.source.word(step.call.span));
    Some(match &step.effect {
        Effect::FlashesLater { .. } => format!(
            "{name} works only in recoveries of API version 1 or 2\n\
             In any other, this updater aborts here. Write the image to its partition instead."
        ),
        Effect::Loads(_) if matches!(step.result, Use::Tested | Use::Must(_)) => {
            format!("{name} with one argument gives a blob, which cannot be tested\n{ADVICE}")
        }
        // What a broken statement would have done is not known.
        Effect::Aborts(_) if step.is_sure() && script.errors.is_empty() && !follows_hash => {
            "every install that gets this far aborts here".into()
        }
        _ => return None,
    })
}

/// An abort counts if it comes out the same for two different stand-ins.
fn try_calls(script: &Parsed, functions: &Functions, calls: &[&Call], report: &mut Report) {
    let Ok(package) = Package::assembled(None, Vec::new()) else {
        return;
    };
    let (mut pipe, options) = (
        Pipe::new(Box::new(std::io::sink()), 3, false),
        Options::new(&Nowhere, ""),
    );
    let trial = Trial {
        functions,
        stand_in: Cell::new(""),
        depth: Cell::new(0),
        abort: RefCell::default(),
    };
    let mut session = Session::new(
        &Nowhere,
        &package,
        &mut pipe,
        &options,
        &trial,
        &script.source,
    );
    for call in calls {
        let mut attempt = |stand_in| {
            trial.stand_in.set(stand_in);
            let _ = script::evaluate(&mut session, &script.source, call.expr, true);
            trial.abort.take()
        };
        if let Some(message) = attempt("1").filter(|first| attempt("0x2").as_ref() == Some(first)) {
            let text = format!("{}\n{ADVICE}", message.lines().next().unwrap_or_default());
            report.add(Diagnostic::warning("always-aborts", text).at(script.name_place(call.expr)));
        }
    }
}

/// Runs one call, and gives a stand-in for each call inside it that would ask the phone.
struct Trial<'a> {
    functions: &'a Functions,
    stand_in: Cell<&'static str>,
    depth: Cell<usize>,
    /// Why the outermost call aborted, if its arguments are to blame.
    abort: RefCell<Option<String>>,
}

impl Dispatch for Trial<'_> {
    fn run(&self, call: &mut session::Call<'_, '_>) -> (Outcome, OnFailure) {
        /// Each call is tried by itself too, so going deeper would not be linear.
        const MAX_DEPTH: usize = 2;
        let depth = self.depth.get();
        let effects = self.functions.entry(call.name()).map(|entry| entry.effects);
        let is_computed = matches!(effects, Some(Effects::Computes(_)));
        let is_run = match effects {
            Some(Effects::Computes(_)) => depth <= MAX_DEPTH,
            Some(Effects::Does(effect) | Effects::Reboots(effect)) => {
                let effect = effect(Arguments(&vec![Foreseen::unknown(); call.count()]));
                depth == 0 || (depth <= MAX_DEPTH && matches!(effect, Effect::Loads(_)))
            }
            _ => false,
        };
        if !is_run {
            // This serves as a string and as a blob.
            return (
                Ok(Value::Blob(Blob::Bytes(self.stand_in.get().into()))),
                OnFailure::False,
            );
        }
        self.depth.set(depth + 1);
        let (outcome, on_failure) = self.functions.run(call);
        self.depth.set(depth);
        let name = shown(call.name());
        let outcome = match outcome {
            // A call inside that aborts is to blame itself.
            Err(_) if depth > 0 => Err(Halt::Rebooted.into()),
            other => other,
        };
        *self.abort.borrow_mut() = match &outcome {
            Err(Stop::Halt(Halt::Abort(abort))) if abort.cause != Some(Cause::Extract) => {
                Some(String::from_utf8_lossy(&abort.message).into_owned())
            }
            Err(Stop::Failed(failure)) if is_computed => {
                Some(format!("{name}: {}", failure.message))
            }
            _ => None,
        };
        (outcome, on_failure)
    }
}
