//! The updater's command line.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::Status;

pub const USAGE: &str = "usage: update-binary API_VERSION PIPE_FD PACKAGE [retry]";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Invocation {
    pub api: u8,
    pub pipe: i32,
    /// A zip, or `@` and a block map.
    pub package: PathBuf,
    pub is_retry: bool,
    /// Whether this recovery ends a screen line only at a bare `ui_print`.
    pub needs_line_ends: bool,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum UsageError {
    #[error("expected 3 or 4 arguments, got {0}")]
    Count(usize),
    #[error("recovery API version {0:?} is not supported; use 1, 2 or 3")]
    Api(OsString),
    #[error("the pipe must be an open descriptor's number, not {0:?}")]
    Pipe(OsString),
    #[error("the fourth argument can only be \"retry\", not {0:?}")]
    Fourth(OsString),
}

impl UsageError {
    pub fn status(&self) -> Status {
        match self {
            Self::Api(_) => Status::BadApiVersion,
            _ => Status::BadArguments,
        }
    }
}

impl Invocation {
    /// Parses a whole command line, the program's name included.
    pub fn parse(arguments: &[OsString]) -> Result<Self, UsageError> {
        let [program, api, pipe, package, rest @ ..] = arguments else {
            return Err(UsageError::Count(arguments.len().saturating_sub(1)));
        };
        let is_retry = match rest {
            [] => false,
            [word] if word == "retry" => true,
            [word] => return Err(UsageError::Fourth(word.clone())),
            _ => return Err(UsageError::Count(arguments.len() - 1)),
        };
        let api = match api.as_encoded_bytes() {
            [digit @ b'1'..=b'3'] => digit - b'0',
            _ => return Err(UsageError::Api(api.clone())),
        };
        let number = pipe.to_str().and_then(|pipe| pipe.parse().ok());
        Ok(Self {
            api,
            pipe: number.ok_or_else(|| UsageError::Pipe(pipe.clone()))?,
            package: package.into(),
            is_retry,
            // Recoveries up to Android 8.0 unpack the updater under this name.
            needs_line_ends: api < 3 || Path::new(program).ends_with("update_binary"),
        })
    }
}
