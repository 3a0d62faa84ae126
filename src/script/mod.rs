//! The edify language: parser, tree, evaluator and diagnostics. No I/O happens here.

mod evaluate;
mod lexer;
mod parser;
mod quoting;
mod source;
mod syntax_error;
mod tree;

use std::borrow::Cow;

pub use evaluate::{CallSite, Comparison, Host, Value, evaluate, evaluate_text};
pub(crate) use quoting::escaped;
pub use source::{Position, Source, Span};
pub use syntax_error::{Problem, SyntaxError, nearest_name};
pub use tree::{Expr, Kind, Link, Operator};

/// The largest script, in bytes.
pub const MAX_SCRIPT_SIZE: usize = 32 << 20;
/// The most nodes in the tree of one script.
pub const MAX_EXPRESSIONS: usize = 4_000_000;
/// The deepest nesting of calls, brackets and `if`.
pub const MAX_NESTING: usize = 512;
/// The longest string that a script can build, in bytes.
pub const MAX_STRING_SIZE: usize = 64 << 20;

/// A parsed script.
#[derive(Debug)]
pub struct Script {
    pub source: Source,
    pub root: Expr,
}

/// A script with syntax errors.
#[derive(Debug)]
pub struct Rejected {
    pub source: Source,
    /// In the order found, and never empty.
    pub errors: Vec<SyntaxError>,
    /// The statements that did parse, for tools that check further. Never run it.
    pub remainder: Option<Expr>,
}

impl Script {
    /// Parses a script as it was saved: see [`crate::support::text::clean`].
    pub fn parse<'a>(saved: impl Into<Cow<'a, [u8]>>) -> Result<Self, Box<Rejected>> {
        let saved = saved.into();
        let (source, (root, errors)) = if saved.len() > MAX_SCRIPT_SIZE {
            let error = SyntaxError::new(Span::default(), Problem::TooLarge(saved.len() as u64));
            (Source::new(Cow::default()), (None, vec![error]))
        } else {
            let source = Source::new(saved);
            let parsed = parser::parse(source.bytes());
            (source, parsed)
        };
        match root {
            Some(root) if errors.is_empty() => Ok(Self { source, root }),
            remainder => Err(Box::new(Rejected {
                source,
                errors,
                remainder,
            })),
        }
    }
}

impl Rejected {
    /// The first error, in a few short lines for a phone's screen.
    pub fn report(&self) -> String {
        self.errors[0].report(&self.source)
    }
}
