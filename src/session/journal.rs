//! What went wrong so far, kept for the last lines on the screen.

use std::collections::VecDeque;

use super::{Abort, Failure};
use crate::recovery::{Cause, Pipe};
use crate::script::{Comparison, Source};
use crate::support::text::{decimal, shown};

/// Android's code for an abort whose message has none.
const SCRIPT_FAILURE: u64 = 25;
const MAX_CLUES: usize = 4;
const MAX_RECALLED: usize = 5;
/// A script that fails on every one of a thousand files must not scroll all else away.
const MAX_SHOWN: usize = 50;

#[derive(Default)]
pub struct Journal {
    /// The present statement's comparisons and routine failures, which would explain an abort.
    clues: VecDeque<String>,
    keeps_clues: bool,
    /// Whether the phone's name is among what the clues were made from.
    has_asked_name: bool,
    /// The first few failures whose results the script threw away, and the count of all.
    ignored: Vec<String>,
    ignored_count: usize,
    shown_count: usize,
    cause: Option<Cause>,
    /// For an abort whose message another updater has shown.
    pub adopted_code: Option<u64>,
}

impl Journal {
    fn add_clue(&mut self, clue: String) {
        self.clues.retain(|known| *known != clue);
        if self.clues.len() == MAX_CLUES {
            self.clues.pop_front();
        }
        self.clues.push_back(clue);
    }

    pub fn drop_clues(&mut self) {
        self.clues.clear();
        self.has_asked_name = false;
    }

    pub fn note_asked(&mut self, property: &[u8]) {
        self.has_asked_name |= matches!(property, b"ro.product.device" | b"ro.build.product");
    }

    pub fn note_property(&mut self, name: &[u8], value: &[u8]) {
        self.note_asked(name);
        self.add_clue(format!("{} is \"{}\"", shown(name), shown(value)));
    }

    pub fn keep_clues(&mut self) {
        self.keeps_clues = true;
    }

    pub fn end_statement(&mut self) {
        if !std::mem::take(&mut self.keeps_clues) {
            self.drop_clues();
        }
    }

    pub fn note_comparison(&mut self, source: &Source, comparison: &Comparison<'_>) {
        let [left, right] = comparison
            .sides
            .map(|(span, value)| (source.word_span(span) == span, span, value));
        // The side that is not a literal is the news.
        let ((_, span, found), (_, _, other)) = if left.0 { (right, left) } else { (left, right) };
        let subject = match source.text(span) {
            text if text.len() <= 60 => shown(text),
            text => format!("{}...", shown(&text[..40])),
        };
        let contrast = if found == other {
            String::new()
        } else {
            format!(", not \"{}\"", shown(other))
        };
        self.add_clue(format!("{subject} is \"{}\"{contrast}", shown(found)));
    }

    /// `ignored_on` is the line of a call whose result the script throws away.
    pub fn note_failure(
        &mut self,
        pipe: &mut Pipe,
        text: String,
        failure: &Failure,
        ignored_on: Option<usize>,
    ) {
        self.cause = failure.cause.or(self.cause);
        if failure.is_routine {
            log::info!("{text}");
            return self.add_clue(text);
        }
        if let Some(line) = ignored_on {
            self.ignored_count += 1;
            if self.ignored.len() < MAX_RECALLED {
                let headline = text.lines().next().unwrap_or_default();
                self.ignored.push(format!("- line {line}, {headline}"));
            }
        }
        self.shown_count += 1;
        if self.shown_count <= MAX_SHOWN {
            pipe.print(text);
        } else {
            log::warn!("{text}");
            self.add_clue(text);
        }
    }

    pub fn wants_retry(&self) -> bool {
        self.cause.is_some_and(Cause::deserves_retry)
    }

    fn recall_ignored(&self, pipe: &mut Pipe) {
        match self.ignored_count {
            0 => return,
            1 => pipe.print("The script ignored 1 failure:"),
            count => pipe.print(format!("The script ignored {count} failures:")),
        }
        self.ignored.iter().for_each(|line| pipe.print(line));
        if self.ignored_count > MAX_RECALLED {
            pipe.print(format!(
                "- and {} more in the log",
                self.ignored_count - MAX_RECALLED
            ));
        }
    }

    pub fn report_success(&self, pipe: &mut Pipe, is_result_false: bool) {
        self.recall_ignored(pipe);
        if let Some(cause) = self.cause.filter(|_| is_result_false) {
            pipe.record("cause", cause as u64);
        }
    }

    pub fn report_abort(&self, pipe: &mut Pipe, abort: &Abort, line: usize) {
        self.recall_ignored(pipe);
        if !abort.message.is_empty() {
            pipe.print(&abort.message);
        }
        if abort.shows_comparisons {
            self.clues
                .iter()
                .for_each(|clue| pipe.print(format!("- {clue}")));
            if self.has_asked_name && !self.clues.is_empty() {
                pipe.print("The device's name comes from the recovery. If the package is for this phone, use a newer recovery.");
            }
        }
        pipe.print(format!("Aborted at line {line} of updater-script."));
        let code = abort
            .message
            .rsplit(|&byte| byte == b'\n')
            .find_map(error_code)
            .or(self.adopted_code);
        pipe.record_abort(code.unwrap_or(SCRIPT_FAILURE), abort.cause.or(self.cause));
    }
}

/// The number in a line such as `E3004: This package is for other devices.`
pub fn error_code(line: &[u8]) -> Option<u64> {
    let rest = line.strip_prefix(b"E")?;
    decimal(rest.split(|byte| !byte.is_ascii_digit()).next()?)
}
