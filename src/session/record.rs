//! What went wrong in a run, for a caller that reports it itself.

use crate::script::Span;

/// A script can fail on every line.
const MAX_KEPT: usize = 100_000;

#[derive(Debug, Default)]
pub(crate) struct Record {
    /// The first failures that did not end the script, each with its call.
    pub failures: Vec<(Span, String)>,
    pub failure_count: usize,
    /// Where the script was aborted, and the message.
    pub abort: Option<(Span, Vec<u8>)>,
}

impl Record {
    pub(super) fn add_failure(&mut self, call: Span, text: &str) {
        self.failure_count += 1;
        if self.failures.len() < MAX_KEPT {
            self.failures.push((call, text.to_owned()));
        }
    }
}
