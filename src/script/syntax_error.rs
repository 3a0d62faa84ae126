//! What can be wrong with a script's text, and how that is worded.

use super::{MAX_EXPRESSIONS, MAX_NESTING, MAX_SCRIPT_SIZE, Source, Span};
use crate::support::text::shown;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SyntaxError {
    pub span: Span,
    pub problem: Problem,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("expected {expected}, found {found}")]
    Unexpected {
        expected: &'static str,
        found: String,
    },
    #[error("a ; is missing after this statement")]
    MissingSemicolon,
    #[error("this if has no endif")]
    MissingEndif,
    #[error("this ( is never closed: a ) is missing")]
    UnclosedBracket,
    #[error("unclosed string: its closing quote is missing")]
    UnclosedString,
    #[error("curly quote: strings need straight quotes (\")")]
    CurlyQuote,
    #[error("single quote: strings need double quotes (\")")]
    SingleQuote,
    #[error("invisible character U+{:04X}: delete it", u32::from(*.0))]
    Invisible(char),
    #[error("a lone {0} is no operator: write {0}{0}")]
    HalfOperator(char),
    #[error("{0} can only stand inside a quoted string")]
    NeedsQuotes(String),
    #[error("unknown function {name}{}", unknown_function_advice(.name, .nearest.as_deref()))]
    UnknownFunction {
        name: String,
        nearest: Option<String>,
    },
    #[error("the script has no statements: it is empty, or a placeholder for another installer")]
    NoStatements,
    #[error("the script has {0} bytes; the limit is {MAX_SCRIPT_SIZE}")]
    TooLarge(u64),
    #[error("the script nests deeper than the limit of {MAX_NESTING} levels")]
    TooDeep,
    #[error("the script has more than the limit of {MAX_EXPRESSIONS} expressions")]
    TooManyExpressions,
}

fn unknown_function_advice(name: &str, nearest: Option<&str>) -> String {
    let guess = nearest.map_or(String::new(), |nearest| {
        format!("\nDid you mean {nearest}?")
    });
    format!(
        "{guess}\nA package can bring a vendor function as the entry\nMETA-INF/com/google/android/functions/{name}"
    )
}

fn is_invisible(character: char) -> bool {
    character.is_control()
        || character.is_whitespace()
        || matches!(character, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{206f}' | '\u{feff}')
}

impl Problem {
    pub(super) fn unexpected(expected: &'static str, token: &[u8]) -> Self {
        let found = match token {
            [] => "the end of the script".to_owned(),
            _ if token.len() > 30 => format!("{}...", shown(&token[..30])),
            _ => shown(token),
        };
        Self::Unexpected { expected, found }
    }

    /// Names the character that starts `rest`.
    pub(super) fn stray(rest: &[u8]) -> Self {
        let head = &rest[..rest.len().min(4)];
        let chunk = head.utf8_chunks().next();
        match (chunk.and_then(|chunk| chunk.valid().chars().next()), head) {
            // The bytes are those of Windows code pages.
            (Some('‘'..='‟' | '«' | '»' | '″' | '＂'), _) | (None, [0x91..=0x94 | 0x84, ..]) => {
                Self::CurlyQuote
            }
            (None, [0xa0, ..]) => Self::Invisible('\u{a0}'),
            (Some('\'' | '`'), _) => Self::SingleQuote,
            (Some(half @ ('=' | '&' | '|')), _) => Self::HalfOperator(half),
            (Some(character), _) if is_invisible(character) => Self::Invisible(character),
            (Some(character), _) => Self::NeedsQuotes(character.into()),
            (None, _) => Self::NeedsQuotes(shown(&head[..head.len().min(1)])),
        }
    }

    /// Whether later errors would be real ones, rather than echoes of this one.
    pub(super) fn allows_going_on(&self) -> bool {
        !matches!(
            self,
            Self::UnclosedString
                | Self::UnclosedBracket
                | Self::MissingEndif
                | Self::TooDeep
                | Self::TooManyExpressions
        )
    }

    /// Whether the problem is with the script as a whole, and so has no place in it.
    pub fn is_global(&self) -> bool {
        matches!(self, Self::NoStatements | Self::TooLarge(_))
    }
}

impl SyntaxError {
    pub fn new(span: Span, problem: Problem) -> Self {
        Self { span, problem }
    }

    /// A few short lines for a phone's screen.
    pub fn report(&self, source: &Source) -> String {
        if self.problem.is_global() {
            return format!("Error in updater-script:\n{}", self.problem);
        }
        let place = source.position(self.span);
        format!(
            "Error in updater-script, line {}, column {}:\n{}\n{}",
            place.line,
            place.column,
            source.excerpt(self.span),
            self.problem,
        )
    }
}

/// The candidate that `name` is most likely a slip for, if any is close.
pub fn nearest_name<'a>(name: &str, candidates: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let name = name.to_ascii_lowercase();
    let (distance, nearest) = candidates
        .filter(|candidate| candidate.len().abs_diff(name.len()) <= 8)
        .map(|candidate| (strsim::osa_distance(&name, candidate), candidate))
        .min()?;
    (distance <= name.len().div_ceil(3)).then_some(nearest)
}
