//! What a check has found.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::ops::Range;
use std::path::Path;

use crate::support::text::{self, shown_path};

/// The most errors, and the most warnings, that are listed. The rest are only counted.
const MAX_LISTED: usize = 1000;
/// The most bytes of a line that are quoted on either side of a place's start.
const MAX_QUOTED: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Error,
    Warning,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Diagnostic {
    /// None if it is about the package as a whole.
    pub place: Option<Place>,
    pub severity: Severity,
    /// Names the kind of fault, for programs and for the manual.
    pub code: &'static str,
    pub message: String,
    pub help: Option<String>,
}

/// Lines and columns count from 1.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub file: String,
    pub line: usize,
    /// Orders the places of one line.
    offset: usize,
    /// This and the quote are None far along a line, where finding them for each place is too slow.
    pub column: Option<usize>,
    /// The line before, within and after the place.
    pub quote: Option<[String; 3]>,
}

impl Place {
    /// The bytes `span` of `text`, which start on `line`.
    pub fn new(file: &str, line: usize, text: &[u8], span: Range<usize>) -> Self {
        let (before, rest) = text.split_at(span.start);
        let before = &before[before.len().saturating_sub(MAX_QUOTED + 1)..];
        let before = &before[memchr::memrchr(b'\n', before).map_or(0, |end| end + 1)..];
        let rest = &rest[..rest.len().min(MAX_QUOTED)];
        let rest = &rest[..memchr::memchr(b'\n', rest).unwrap_or(rest.len())];
        let (within, after) = rest.split_at(span.len().min(rest.len()));
        let readable = |bytes| {
            let is_control = |character: char| character.is_control() && character != '\t';
            String::from_utf8_lossy(bytes).replace(is_control, "\u{fffd}")
        };
        let is_near = before.len() <= MAX_QUOTED;
        Self {
            file: file.to_owned(),
            line,
            offset: span.start,
            column: is_near.then(|| String::from_utf8_lossy(before).chars().count() + 1),
            quote: is_near.then(|| [before, within, after].map(readable)),
        }
    }

    /// A whole line of a text file as it was saved.
    pub fn line(file: &str, saved: &[u8], line: usize) -> Self {
        let text = text::clean(saved);
        let found = text
            .split(|&byte| byte == b'\n')
            .nth(line - 1)
            .unwrap_or_default();
        Self::new(file, line, found, 0..found.len())
    }
}

impl Diagnostic {
    /// Lines after the first of `text` are the help.
    pub fn new(severity: Severity, code: &'static str, text: impl Display) -> Self {
        let text = text.to_string();
        let (message, help) = text.split_once('\n').unzip();
        Self {
            place: None,
            severity,
            code,
            message: message.unwrap_or(&text).trim_end_matches('.').to_owned(),
            help: help.map(str::to_owned),
        }
    }

    pub fn error(code: &'static str, text: impl Display) -> Self {
        Self::new(Severity::Error, code, text)
    }

    pub fn warning(code: &'static str, text: impl Display) -> Self {
        Self::new(Severity::Warning, code, text)
    }

    /// Says that it stands for `count` others too.
    pub fn and_more(mut self, count: usize) -> Self {
        if count > 0 {
            let more = format!("The same goes for {count} more.");
            self.help = Some(
                self.help
                    .map_or(more.clone(), |help| format!("{help}\n{more}")),
            );
        }
        self
    }

    pub fn at(self, place: Place) -> Self {
        let place = Some(place);
        Self { place, ..self }
    }
}

pub struct Report {
    /// What was checked.
    pub(super) subject: String,
    /// In the order of their places, without repeats.
    pub(super) listed: BTreeSet<Diagnostic>,
    /// What is no fault, but explains the result.
    pub(super) notes: Vec<String>,
    pub(super) errors: usize,
    pub(super) warnings: usize,
}

impl Report {
    pub fn new(subject: &Path) -> Self {
        Self {
            subject: shown_path(subject),
            listed: BTreeSet::new(),
            notes: Vec::new(),
            errors: 0,
            warnings: 0,
        }
    }

    pub fn add(&mut self, diagnostic: Diagnostic) {
        let count = match diagnostic.severity {
            Severity::Error => &mut self.errors,
            Severity::Warning => &mut self.warnings,
        };
        *count += usize::from(*count >= MAX_LISTED || self.listed.insert(diagnostic));
    }

    pub fn has_errors(&self) -> bool {
        self.errors > 0
    }

    /// Whether every error is of this kind.
    pub fn has_only_errors_of(&self, code: &str) -> bool {
        let is_of_kind =
            |found: &&Diagnostic| found.severity == Severity::Error && found.code == code;
        self.listed.iter().filter(is_of_kind).count() == self.errors
    }

    pub fn is_empty(&self) -> bool {
        self.listed.is_empty()
    }
}
