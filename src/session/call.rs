//! One call of a function, as the function sees it.

use std::fmt::Display;
use std::path::PathBuf;

use super::{Abort, Blob, Failure, Halt, Session, Stop, Value};
use crate::recovery::Cause;
use crate::script::{self, CallSite, Host, MAX_STRING_SIZE};
use crate::support::parallel::lock;
use crate::support::text::{as_path, shown};

/// Arguments are evaluated when asked for, each time they are asked for. They count from 0.
pub struct Call<'c, 's> {
    pub session: &'c mut Session<'s>,
    site: CallSite<'c>,
}

impl<'c, 's> Call<'c, 's> {
    pub(super) fn new(session: &'c mut Session<'s>, site: CallSite<'c>) -> Self {
        Self { session, site }
    }

    pub fn name(&self) -> &'c [u8] {
        self.site.name
    }

    /// The arguments, unevaluated.
    pub(crate) fn expressions(&self) -> &'c [script::Expr] {
        self.site.arguments
    }

    pub(crate) fn span(&self) -> script::Span {
        self.site.span
    }

    /// The number of arguments.
    pub fn count(&self) -> usize {
        self.site.arguments.len()
    }

    fn argument(&self, index: usize) -> Result<&'c script::Expr, Stop> {
        let missing = || self.bad_argument(format!("argument {} is missing", index + 1));
        self.site.arguments.get(index).ok_or_else(missing)
    }

    /// An argument as it stands in the script.
    pub fn source_of(&self, index: usize) -> Result<&'s [u8], Stop> {
        Ok(self.session.source.text(self.argument(index)?.span))
    }

    pub fn value(&mut self, index: usize) -> Result<Value, Stop> {
        let (source, argument) = (self.session.source, self.argument(index)?);
        Ok(script::evaluate(self.session, source, argument, true)?)
    }

    /// Evaluates an argument whose value becomes the call's own.
    pub fn pass_on(&mut self, index: usize) -> Result<Value, Stop> {
        let (source, argument) = (self.session.source, self.argument(index)?);
        Ok(script::evaluate(
            self.session,
            source,
            argument,
            self.site.is_result_used,
        )?)
    }

    pub fn text(&mut self, index: usize) -> Result<Vec<u8>, Stop> {
        let (source, argument) = (self.session.source, self.argument(index)?);
        Ok(script::evaluate_text(self.session, source, argument)?)
    }

    /// The first `N` arguments.
    pub fn texts<const N: usize>(&mut self) -> Result<[Vec<u8>; N], Stop> {
        let mut texts = [const { Vec::new() }; N];
        for (index, text) in texts.iter_mut().enumerate() {
            *text = self.text(index)?;
        }
        Ok(texts)
    }

    /// Every argument from `first` on. Together they are held to the limit of one string.
    pub fn texts_from(&mut self, first: usize) -> Result<Vec<Vec<u8>>, Stop> {
        let (mut texts, mut total) = (Vec::new(), 0);
        for index in first..self.count() {
            let text = self.text(index)?;
            total += text.len() + size_of_val(&text);
            if total > MAX_STRING_SIZE {
                return Err(self.session.string_too_long(self.site.span).into());
            }
            texts.push(text);
        }
        Ok(texts)
    }

    /// A string that must not be empty.
    pub fn required(&mut self, index: usize, meaning: &str) -> Result<Vec<u8>, Stop> {
        let text = self.text(index)?;
        if text.is_empty() {
            return Err(self.bad_argument(format!("{meaning} cannot be empty")));
        }
        Ok(text)
    }

    /// A path that must not be empty.
    pub fn path(&mut self, index: usize, meaning: &str) -> Result<PathBuf, Stop> {
        Ok(as_path(&self.required(index, meaning)?).to_owned())
    }

    /// A string that `parse` must understand.
    pub fn parsed<T>(
        &mut self,
        index: usize,
        meaning: &str,
        parse: impl FnOnce(&[u8]) -> Option<T>,
    ) -> Result<T, Stop> {
        let text = self.text(index)?;
        parse(&text).ok_or_else(|| {
            self.bad_argument(format!("expected {meaning}, found \"{}\"", shown(&text)))
        })
    }

    /// A blob that has data. One that names an absent entry or file aborts the script.
    pub fn blob(&mut self, index: usize) -> Result<Blob, Stop> {
        let blob = self.possibly_absent_blob(index)?;
        self.present(blob)
    }

    /// A blob that may name an absent entry or file.
    pub fn possibly_absent_blob(&mut self, index: usize) -> Result<Blob, Stop> {
        match self.value(index)? {
            Value::Blob(blob) => Ok(blob),
            Value::Text(text) => Err(self.bad_argument(format!(
                "argument {} should be a blob, as from package_extract_file, not the string \"{}\"",
                index + 1,
                shown(text)
            ))),
        }
    }

    /// Aborts the script if the blob names an absent entry or file.
    pub fn present(&self, blob: Blob) -> Result<Blob, Stop> {
        match blob.absence(self.session.package) {
            Some(failure) => Err(self.halt(&failure.message, Some(Cause::Extract)).into()),
            None => Ok(blob),
        }
    }

    /// Loads a blob of at most `limit` bytes. Failing that aborts the script.
    pub fn loaded_blob(&mut self, index: usize, limit: u64) -> Result<Vec<u8>, Stop> {
        let blob = self.blob(index)?;
        self.load(blob, limit)
    }

    /// The same for a blob that is evaluated already.
    pub fn load(&self, blob: Blob, limit: u64) -> Result<Vec<u8>, Stop> {
        let loaded = blob.load(self.session.system, self.session.package, limit);
        loaded.map_err(|failure| {
            self.halt(&failure.message, failure.cause.or(Some(Cause::Extract)))
                .into()
        })
    }

    /// Aborts the script, whatever the function's usual way of failing.
    pub fn halt(&self, message: impl Display, cause: Option<Cause>) -> Halt {
        let message = format!("{}: {message}", shown(self.name()));
        self.session.abort(message, cause, self.site.span)
    }

    pub fn bad_argument(&self, message: impl Display) -> Stop {
        self.halt(message, Some(Cause::Arguments)).into()
    }

    /// Aborts with the script's own message, and shows what the script last compared.
    pub(crate) fn script_abort(&self, message: Vec<u8>, argument: Option<usize>) -> Stop {
        let argument = argument.and_then(|index| self.site.arguments.get(index));
        let span = argument.map_or(self.site.span, |argument| argument.span);
        Halt::Abort(Box::new(Abort {
            message,
            cause: None,
            span,
            shows_comparisons: true,
        }))
        .into()
    }

    /// A property of the recovery, or the empty string.
    pub(crate) fn property(&mut self, name: &[u8]) -> Vec<u8> {
        self.session.journal.note_asked(name);
        self.session.property(name).unwrap_or_default()
    }

    /// Forgets the clues that earlier expressions left for an abort.
    pub(crate) fn drop_clues(&mut self) {
        self.session.journal.drop_clues();
    }

    /// Keeps those clues past this statement, which only talks about what went before.
    pub(crate) fn keep_clues(&mut self) {
        self.session.journal.keep_clues();
    }

    /// Tells the user of a failure that does not end the script.
    pub fn report(&mut self, failure: impl Into<Failure>) {
        let (failure, session) = (failure.into(), &mut *self.session);
        let text = format!("{}: {}", shown(self.site.name), failure.message);
        if let Some(record) = session
            .options
            .record
            .as_ref()
            .filter(|_| !failure.is_routine)
        {
            lock(record).add_failure(self.site.span, &text);
        }
        let is_recalled = !self.site.is_result_used && session.options.has_log();
        let ignored_on = is_recalled.then(|| session.source.line(self.site.span));
        session
            .journal
            .note_failure(session.pipe, text, &failure, ignored_on);
    }
}
