//! Ending an install that is foreseen to fail, before it changes anything.

use super::{Abort, Halt, Session};
use crate::recovery::Cause;
use crate::script::{Source, Span};
use crate::support::text::shown;

pub(crate) struct Refusal {
    /// What would go wrong, and what the script would say about it.
    pub lines: Vec<Vec<u8>>,
    /// The properties that the script would have tested, and their values.
    pub properties: Vec<(Vec<u8>, Vec<u8>)>,
    pub abort: Abort,
}

impl Refusal {
    /// As if the call at `span` had aborted the script.
    pub fn of_call(source: &Source, span: Span, message: &str, cause: Option<Cause>) -> Self {
        Self {
            lines: Vec::new(),
            properties: Vec::new(),
            abort: Abort {
                message: format!("{}: {message}", shown(source.word(span))).into(),
                cause,
                span,
                shows_comparisons: false,
            },
        }
    }
}

impl Session<'_> {
    pub(crate) fn refuse(&mut self, refusal: Refusal, has_run_programs: bool) -> Halt {
        refusal.lines.iter().for_each(|line| self.pipe.print(line));
        self.journal.drop_clues();
        for (name, value) in &refusal.properties {
            self.journal.note_property(name, value);
        }
        self.closing_line = Some(match has_run_programs {
            true => "Nothing was changed, unless by a program that the script has run.",
            false => "Nothing was changed.",
        });
        Halt::Abort(Box::new(refusal.abort))
    }
}
