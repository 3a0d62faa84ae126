//! A script's text, and places in it.

use std::borrow::Cow;
use std::ops::Range;

use super::lexer;
use crate::support::text;

/// A byte range of a [`Source`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    pub start: u32,
    pub end: u32,
}

impl Span {
    pub fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    /// From the start of this span to the end of `last`.
    pub fn to(self, last: Span) -> Span {
        Span {
            end: last.end,
            ..self
        }
    }
}

/// Both numbers count from 1, and columns count characters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub line: usize,
    pub column: usize,
}

/// The clean copy of a script.
#[derive(Debug)]
pub struct Source {
    bytes: Vec<u8>,
    /// Line ends before each stretch of [`STRETCH`] bytes, so that finding a line takes constant time.
    line_ends_before: Vec<usize>,
    was_cleaned: bool,
}

const STRETCH: usize = 1024;

fn line_ends(bytes: &[u8]) -> usize {
    bytes.iter().filter(|&&byte| byte == b'\n').count()
}

impl Source {
    pub(super) fn new(saved: Cow<'_, [u8]>) -> Self {
        let cleaned = Some(text::clean(&saved))
            .filter(|clean| *clean != saved)
            .map(Cow::into_owned);
        let was_cleaned = cleaned.is_some();
        let bytes = cleaned.unwrap_or_else(|| saved.into_owned());
        let mut line_ends_before = vec![0];
        for (index, stretch) in bytes.chunks(STRETCH).enumerate() {
            line_ends_before.push(line_ends_before[index] + line_ends(stretch));
        }
        Self {
            was_cleaned,
            bytes,
            line_ends_before,
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Whether the saved file had carriage returns, a byte order mark or UTF-16.
    pub fn was_cleaned(&self) -> bool {
        self.was_cleaned
    }

    pub fn text(&self, span: Span) -> &[u8] {
        &self.bytes[span.range()]
    }

    /// The value of the string that starts the span: a literal, or the name of a call.
    pub fn word(&self, span: Span) -> Cow<'_, [u8]> {
        lexer::value(self.text(span))
    }

    /// The span of the string that starts `span`.
    pub fn word_span(&self, span: Span) -> Span {
        let length = lexer::token(self.text(span)).map_or(0, |(_, (_, text))| text.len());
        Span {
            end: span.start + length as u32,
            ..span
        }
    }

    /// The line on which the span starts.
    pub fn line(&self, span: Span) -> usize {
        let stretch = span.start as usize / STRETCH;
        let rest = &self.bytes[stretch * STRETCH..span.start as usize];
        self.line_ends_before[stretch] + line_ends(rest) + 1
    }

    pub fn position(&self, span: Span) -> Position {
        let (before, _) = self.around(span);
        Position {
            line: self.line(span),
            column: String::from_utf8_lossy(before).chars().count() + 1,
        }
    }

    /// The span's first line, split where the span starts.
    fn around(&self, span: Span) -> (&[u8], &[u8]) {
        let (before, after) = self.bytes.split_at(span.start as usize);
        let is_end = |byte: &u8| *byte == b'\n';
        let before = before.rsplit(is_end).next().unwrap_or_default();
        (before, after.split(is_end).next().unwrap_or_default())
    }

    /// The source line with a mark under the span's start, cut to suit a narrow screen.
    pub fn excerpt(&self, span: Span) -> String {
        const WIDTH: usize = 38;
        let readable = |bytes: &[u8]| -> Vec<char> {
            let blank = |c: char| if c.is_control() { ' ' } else { c };
            String::from_utf8_lossy(bytes).chars().map(blank).collect()
        };
        let (before, after) = self.around(span);
        let before = before.trim_ascii_start();
        let before = readable(&before[before.len().saturating_sub(8 * WIDTH)..]);
        let after = readable(&after[..after.len().min(8 * WIDTH)]);
        let kept_before = before.len().min(WIDTH - after.len().min(WIDTH / 2));
        let kept_after = after.len().min(WIDTH - kept_before);
        let dots = |cut: bool| if cut { "..." } else { "" };
        let lead = dots(kept_before < before.len());
        let line: String = before[before.len() - kept_before..]
            .iter()
            .chain(&after[..kept_after])
            .collect();
        let trail = dots(kept_after < after.len());
        let gap = " ".repeat(lead.len() + kept_before);
        format!("| {lead}{line}{trail}\n| {gap}^")
    }
}
