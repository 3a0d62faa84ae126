//! Whether an abort is one to refuse the install for, and the words for it.

use std::collections::VecDeque;

use super::{Fault, Reach};
use crate::builtins::OnFailure;
use crate::builtins::effects::{Effect, Foreseen};
use crate::device::System;
use crate::plan::{Planner, Step, Use};
use crate::recovery::Cause;
use crate::script::Span;
use crate::session::{Abort, Refusal};
use crate::support::text::shown;

/// The most notes that are kept, and so shown.
const MAX_NOTES: usize = 24;

enum Note {
    /// With its line.
    Failure(usize, String, Option<Cause>),
    Saying(Vec<u8>),
    Property(Vec<u8>, Vec<u8>),
}

/// What the last few sure steps would have shown.
#[derive(Default)]
pub struct Record {
    /// Each with the byte at which its call starts.
    notes: VecDeque<(u32, Note)>,
    /// Where the last call starts that may change something.
    last_change: Option<u32>,
    /// The refusal for a damaged entry, should the walk not come to the script's own abort.
    pub damage: Option<Refusal>,
}

impl Record {
    fn add(&mut self, step: &Step<'_>, note: Note) {
        if self.notes.len() == MAX_NOTES {
            // Failures are rare and explain the most.
            let oldest = self
                .notes
                .iter()
                .position(|(_, note)| !matches!(note, Note::Failure(..)));
            self.notes.remove(oldest.unwrap_or(0));
        }
        self.notes.push_back((step.span.start, note));
    }

    pub fn has_changed_since(&self, start: u32) -> bool {
        self.last_change.is_some_and(|at| at >= start)
    }

    pub fn note_property(&mut self, step: &Step<'_>, name: &[u8], value: &[u8]) {
        self.add(step, Note::Property(name.to_vec(), value.to_vec()));
    }

    /// Takes in a step and its fault, and gives the refusal if they end the install.
    pub(super) fn take(
        &mut self,
        planner: Planner<'_>,
        step: &Step<'_>,
        fault: Option<&Fault>,
        system: &dyn System,
    ) -> Option<Refusal> {
        let name = planner.source.word(step.call.span);
        let on_failure = planner
            .functions
            .builtin(&name)
            .map(|builtin| builtin.on_failure);
        let halt =
            |message: &str, cause| Refusal::of_call(planner.source, step.span, message, cause);
        match (fault, &step.effect, on_failure) {
            (Some(Fault::Halts(failure)), ..) => {
                return Some(halt(&failure.message, failure.cause));
            }
            (Some(Fault::Damaged(failure)), ..) if step.result != Use::Must(true) => {
                return Some(halt(&failure.message, failure.cause));
            }
            (
                Some(Fault::Fails(failure) | Fault::Damaged(failure)),
                _,
                Some(OnFailure::Abort(cause)),
            ) => {
                return Some(halt(&failure.message, failure.cause.or(cause)));
            }
            (Some(Fault::Fails(failure) | Fault::Damaged(failure)), ..) => {
                let text = format!("{}: {}", shown(&name), failure.message);
                let line = planner.source.line(step.span);
                self.add(step, Note::Failure(line, text, failure.cause));
                if matches!(fault, Some(Fault::Damaged(_))) {
                    self.damage = Some(halt(&failure.message, failure.cause));
                }
            }
            _ if !step.is_sure() => {}
            (None, Effect::Miscounted(problem), _) => {
                let cause = on_failure.and_then(OnFailure::cause_of_miscount);
                return Some(halt(problem, cause));
            }
            (None, Effect::Aborts(message), _) => {
                return self.abort(step, planner.source.line(step.span), message);
            }
            (None, Effect::Says(text), _) if !text.start().is_empty() => {
                self.add(step, Note::Saying(as_far_as_known(text)))
            }
            _ => {}
        }
        if fault.is_none() && Reach::of(&step.effect, system) != Reach::Nothing {
            self.last_change = Some(step.span.start);
        }
        None
    }

    /// Some scripts do a part of their work and then abort on purpose, to be run again after a
    /// reboot. So an abort counts only if a failure leads to it, or a test with no work in between.
    fn abort(&mut self, step: &Step<'_>, last_line: usize, message: &Foreseen) -> Option<Refusal> {
        let Span { start, .. } = step.way.decided_by?;
        self.notes.retain(|&(at, _)| at >= start);
        let has_failure = self
            .notes
            .iter()
            .any(|(_, note)| matches!(note, Note::Failure(..)));
        if !has_failure && self.has_changed_since(start) {
            return None;
        }
        let (mut lines, mut properties, mut last_cause) = (Vec::new(), Vec::new(), None);
        for (_, note) in self.notes.drain(..) {
            match note {
                Note::Failure(line, text, cause) => {
                    if line != last_line {
                        lines.push(format!("Line {line} would fail.").into());
                    }
                    lines.push(text.into());
                    last_cause = cause.or(last_cause);
                }
                Note::Saying(text) => lines.push(text),
                Note::Property(name, value) => properties.push((name, value)),
            }
        }
        let abort = Abort {
            message: as_far_as_known(message),
            cause: last_cause,
            span: step.span,
            shows_comparisons: true,
        };
        Some(Refusal {
            lines,
            properties,
            abort,
        })
    }
}

fn as_far_as_known(text: &Foreseen) -> Vec<u8> {
    let rest: &[u8] = if text.text().is_some() { b"" } else { b"..." };
    [text.start(), rest].concat()
}
