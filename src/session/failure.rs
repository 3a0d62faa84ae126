//! The ways in which a call can end without a value.

use std::error::Error;
use std::io;

use nix::errno::Errno;

use super::Value;
use crate::recovery::Cause;
use crate::script::Span;

/// What a builtin returns.
pub type Outcome = Result<Value, Stop>;

/// What follows when a builtin cannot do its job. Unusable arguments always abort.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnFailure {
    /// The screen says why, and the call gives the empty string.
    False,
    /// The script ends, with this cause unless the failure has its own.
    Abort(Option<Cause>),
}

#[derive(Debug)]
pub enum Stop {
    /// The builtin could not do its job. Its [`OnFailure`] says what follows.
    Failed(Failure),
    /// The script ends.
    Halt(Halt),
}

#[derive(Debug)]
pub enum Halt {
    Abort(Box<Abort>),
    /// A simulated device rebooted.
    Rebooted,
}

#[derive(Debug)]
pub struct Abort {
    pub message: Vec<u8>,
    pub cause: Option<Cause>,
    pub span: Span,
    /// Whether the script itself decided to stop, so that what it last compared explains why.
    pub shows_comparisons: bool,
}

#[derive(Clone, Debug)]
pub struct Failure {
    /// What failed, on what, and why. The function's name is added later.
    pub message: String,
    /// Recovery hears of it if the script goes on to abort.
    pub cause: Option<Cause>,
    /// Scripts make such a call expecting that it may fail, so it shows only if an abort follows.
    pub is_routine: bool,
}

impl Failure {
    pub fn new(message: impl Into<String>) -> Self {
        Self {
            message: message.into(),
            cause: None,
            is_routine: false,
        }
    }

    /// Sets the cause, unless an I/O error has set it already.
    pub fn because(mut self, cause: Cause) -> Self {
        self.cause.get_or_insert(cause);
        self
    }

    pub fn routine(self) -> Self {
        Self {
            is_routine: true,
            ..self
        }
    }
}

impl<E: Error + 'static> From<E> for Failure {
    fn from(error: E) -> Self {
        let mut chain = std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
        let is_eio = chain.any(|error| {
            let error = error.downcast_ref::<io::Error>();
            error.is_some_and(|error| error.raw_os_error() == Some(Errno::EIO as i32))
        });
        Self {
            cause: is_eio.then_some(Cause::Eio),
            ..Self::new(error.to_string())
        }
    }
}

impl<E: Error + 'static> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl From<Halt> for Stop {
    fn from(halt: Halt) -> Self {
        Self::Halt(halt)
    }
}

impl OnFailure {
    /// Stock's language functions report no cause for anything.
    pub(crate) fn cause_of_miscount(self) -> Option<Cause> {
        (self != Self::Abort(None)).then_some(Cause::Arguments)
    }
}
