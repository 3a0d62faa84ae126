//! One run of a script: what builtins share, and how their failures reach the screen.

mod blob;
mod call;
mod failure;
mod journal;
mod options;
mod record;
mod refusal;
mod resume_state;
pub(crate) mod settings;
mod warnings;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

pub use blob::{Blob, MAX_BLOB_SIZE};
pub use call::Call;
pub use failure::{Abort, Failure, Halt, OnFailure, Outcome, Stop};
pub use options::Options;
pub(crate) use record::Record;
pub(crate) use refusal::Refusal;
pub(crate) use resume_state::resume_state_bytes;
pub(crate) use warnings::{warn_if_not_mounted, warn_if_not_raw};

use crate::android::dynamic::OpList;
use crate::android::labels::{self, FileContexts};
use crate::android::programs::Programs;
use crate::android::properties::Properties;
use crate::device::{self, System};
use crate::package::Package;
use crate::recovery::{Cause, Pipe, Status};
use crate::script::{self, CallSite, Comparison, Host, Source, Span};
use crate::support::digest::Sha1;
use crate::support::parallel::lock;
use crate::support::text::shown;
use crate::{blocks, images};
use journal::Journal;
pub(crate) use journal::error_code;

/// What an expression gives.
pub type Value = script::Value<Blob>;

/// The functions that a script can call.
pub(crate) trait Dispatch {
    fn run(&self, call: &mut Call<'_, '_>) -> (Outcome, OnFailure);

    /// The entries of the op lists that the script is sure to apply once the call at `place` has succeeded.
    fn op_lists_after(&self, _place: Span) -> Vec<Vec<u8>> {
        Vec::new()
    }

    /// The entries of the transfer lists that may follow the one of the call at byte `start`, on its partition.
    fn transfer_lists_after(&self, _start: u32) -> Vec<Vec<u8>> {
        Vec::new()
    }

    /// If the plan is yet to survey the partition that the call at `place` reads, the entry of the transfer list.
    fn list_to_survey(&self, _place: Span) -> Option<Vec<u8>> {
        None
    }
}

pub struct Session<'a> {
    pub system: &'a dyn System,
    pub package: &'a Package,
    pub pipe: &'a mut Pipe,
    pub options: &'a Options,
    pub(crate) notes: Notes,
    functions: &'a dyn Dispatch,
    pub(crate) source: &'a Source,
    journal: Journal,
    contexts: FileContexts,
    properties: Properties,
    pub(crate) may_discard: bool,
    /// What follows the abort of an install that was refused.
    closing_line: Option<&'static str>,
    partition_names: BTreeMap<PathBuf, Vec<u8>>,
}

/// What one builtin leaves for another.
#[derive(Default)]
pub(crate) struct Notes {
    /// Mount points whose mount failed, and that have not been warned about.
    pub failed_mounts: BTreeSet<PathBuf>,
    /// Filesystems that take no labels, and that the screen has named.
    pub unlabelled_filesystems: BTreeSet<u64>,
    /// Files that `collect_backup_data` exempts from patching.
    pub backed_up: BTreeSet<PathBuf>,
    /// Partitions that are fully updated, so that no resume state of theirs matters any more.
    pub updated_partitions: BTreeSet<Vec<u8>>,
    /// Sources that an earlier run patched, and may have left as the saved copy.
    pub patched_sources: Vec<Sha1>,
    /// An image whose failed patch left the saved copy as its only one.
    pub stranded: Option<images::Location>,
    /// What the plan found for calls of the block builtins, by where each starts in the script.
    pub surveys: BTreeMap<u32, blocks::Survey>,
    /// What `range_sha1` and `block_image_verify` found out in passing.
    pub sound_sources: blocks::SoundSources,
    pub has_warned_of_cache: bool,
}

impl Notes {
    /// Deletes the saved copy if an earlier run left it behind and nothing needs it.
    pub fn release_saved_copy(&self, system: &dyn System) -> images::Result<()> {
        if self.patched_sources.is_empty() || self.stranded.is_some() {
            return Ok(());
        }
        images::release_saved_copy(system, &self.patched_sources)
    }
}

impl<'a> Session<'a> {
    pub(crate) fn new(
        system: &'a dyn System,
        package: &'a Package,
        pipe: &'a mut Pipe,
        options: &'a Options,
        functions: &'a dyn Dispatch,
        source: &'a Source,
    ) -> Self {
        let may_discard = settings::may_discard(system, package, pipe);
        if !may_discard {
            log::info!("no blocks will be discarded");
            if let Err(error) = system.forbid_discards() {
                log::info!("this kernel cannot keep the script's programs from it: {error}");
            }
        }
        Self {
            may_discard,
            closing_line: None,
            properties: Properties::default(),
            system,
            package,
            pipe,
            options,
            notes: Notes::default(),
            functions,
            source,
            journal: Journal::default(),
            // Once the script mounts /system, the old build's contexts would be found instead.
            contexts: FileContexts::load(system),
            partition_names: BTreeMap::new(),
        }
    }

    /// Lets `evaluate` go through the script, and then reports how it ended.
    pub(crate) fn run(mut self, evaluate: impl FnOnce(&mut Self) -> Result<Value, Halt>) -> Status {
        match evaluate(&mut self) {
            Ok(value) => self.finish(&value),
            Err(Halt::Rebooted) => Status::Success,
            Err(Halt::Abort(abort)) => {
                let line = self.source.line(abort.span);
                self.journal.report_abort(self.pipe, &abort, line);
                if let Some(record) = &self.options.record {
                    lock(record).abort = Some((abort.span, abort.message));
                }
                self.closing_line
                    .iter()
                    .for_each(|line| self.pipe.print(line));
                Status::Aborted
            }
        }
    }

    fn finish(&mut self, value: &Value) -> Status {
        let mut partitions = self.notes.updated_partitions.iter();
        if let Err(error) =
            partitions.try_for_each(|name| blocks::forget_partition(self.system, name))
        {
            log::warn!("{error}");
        }
        if let Err(error) = self.notes.release_saved_copy(self.system) {
            log::warn!("{error}");
        }
        if let Value::Text(text) = value {
            log::info!("script succeeded: result was [{}]", shown(text));
        }
        self.journal
            .report_success(self.pipe, *value == Value::empty());
        Status::Success
    }

    /// Records that `path` is the logical partition `name`. Its dm number may differ after a reboot.
    pub fn name_partition(&mut self, path: &Path, name: &[u8]) {
        self.partition_names.insert(path.to_owned(), name.to_vec());
    }

    /// The name that [`Self::name_partition`] gave a device.
    pub fn logical_name(&self, path: &Path) -> Option<&[u8]> {
        self.partition_names.get(path).map(Vec::as_slice)
    }

    /// A property of the recovery.
    pub(crate) fn property(&self, name: &[u8]) -> Option<Vec<u8>> {
        self.properties.get(self.system, name)
    }

    /// Gives the coming abort the number that a vendor's updater gave its own.
    pub(crate) fn adopt_error_code(&mut self, code: Option<u64>) {
        self.journal.adopted_code = code;
    }

    /// Whether the recovery itself answers for this property, so that no mount can change it.
    pub(crate) fn has_own_property(&self, name: &[u8]) -> bool {
        self.properties.is_the_recoverys(self.system, name)
    }

    /// See [`Dispatch::op_lists_after`]. They end before the first that does not parse.
    pub(crate) fn op_lists_after(&self, place: Span) -> Vec<OpList> {
        let load = |name: &Vec<u8>| {
            let entry = self.package.entry(name).ok()?;
            OpList::parse(&self.package.read(entry, OpList::MAX_SIZE).ok()?).ok()
        };
        self.functions
            .op_lists_after(place)
            .iter()
            .map_while(load)
            .collect()
    }

    /// See [`Dispatch::list_to_survey`].
    pub(crate) fn list_to_survey(&self, place: Span) -> Option<blocks::TransferList> {
        transfer_list(self.package, &self.functions.list_to_survey(place)?)
    }

    /// Finds, when asked, the blocks that [`Dispatch::transfer_lists_after`] name.
    pub(crate) fn blocks_named_after(&self, start: u32) -> impl Fn() -> blocks::BlockSet + use<'a> {
        let (functions, package) = (self.functions, self.package);
        move || {
            let (entries, mut named) = (
                functions.transfer_lists_after(start),
                blocks::BlockSet::default(),
            );
            let lists = entries
                .iter()
                .filter_map(|name| transfer_list(package, name));
            lists.for_each(|list| named.extend(&list.named_blocks().to_ranges()));
            named
        }
    }

    pub(crate) fn programs(&self) -> Programs<'a> {
        Programs {
            system: self.system,
            package: &self.options.package,
        }
    }

    pub fn file_contexts(&self) -> &FileContexts {
        &self.contexts
    }

    /// Gives a new file the label that the recovery's policy has for its path.
    pub fn label(&self, path: &Path) {
        label(self.system, self.file_contexts(), path);
    }

    /// Creates and labels a directory and its missing parents.
    pub fn make_directories(&self, path: &Path) -> device::Result<()> {
        let made = self.system.make_directories(path)?;
        made.iter().for_each(|directory| self.label(directory));
        Ok(())
    }

    fn abort(&self, message: String, cause: Option<Cause>, span: Span) -> Halt {
        Halt::Abort(Box::new(Abort {
            message: message.into(),
            cause,
            span,
            shows_comparisons: false,
        }))
    }
}

/// [`Session::label`] for other threads. Many filesystems have no labels, so a failure is only logged.
pub(crate) fn label(system: &dyn System, contexts: &FileContexts, path: &Path) {
    if let Some(Err(error)) = contexts
        .lookup(path)
        .map(|label| labels::set_label(system, path, label))
    {
        log::warn!("{error}");
    }
}

impl Host for Session<'_> {
    type Blob = Blob;
    type Abort = Halt;

    fn call(&mut self, site: CallSite<'_>) -> Result<Value, Halt> {
        let (functions, span) = (self.functions, site.span);
        let mut call = Call::new(self, site);
        let (outcome, on_failure) = functions.run(&mut call);
        let (failure, cause) = match (outcome, on_failure) {
            (Ok(value), _) => return Ok(value),
            (Err(Stop::Halt(mut halt)), _) => {
                // Outside the language's own functions, stock records an argument's abort as a bad argument.
                if let Halt::Abort(abort) = &mut halt
                    && abort.span != span
                    && call.session.closing_line.is_none()
                    && on_failure != OnFailure::Abort(None)
                    && !abort.cause.is_some_and(Cause::deserves_retry)
                    && !call.session.journal.wants_retry()
                {
                    abort.cause = Some(Cause::Arguments);
                }
                return Err(halt);
            }
            (Err(Stop::Failed(failure)), OnFailure::False) => {
                call.report(failure);
                return Ok(Value::empty());
            }
            (Err(Stop::Failed(failure)), OnFailure::Abort(cause)) => (failure, cause),
        };
        Err(call.halt(&failure.message, failure.cause.or(cause)))
    }

    fn blob_as_text(&mut self, blob: Blob, span: Span) -> Result<Vec<u8>, Halt> {
        let failure = match blob.into_text(self.system) {
            Ok(text) => return Ok(text),
            Err(failure) => failure,
        };
        Err(self.abort(failure.message, failure.cause, span))
    }

    fn string_too_long(&mut self, span: Span) -> Halt {
        let limit = script::MAX_STRING_SIZE;
        let message = format!("a string would outgrow memory or the limit of {limit} bytes");
        self.abort(message, Some(Cause::Arguments), span)
    }

    fn compared(&mut self, comparison: Comparison<'_>) {
        self.journal.note_comparison(self.source, &comparison);
    }

    fn statement_ended(&mut self) {
        self.journal.end_statement();
    }
}

fn transfer_list(package: &Package, name: &[u8]) -> Option<blocks::TransferList> {
    let text = package.read(package.entry(name).ok()?, blocks::TransferList::MAX_SIZE);
    blocks::TransferList::parse(&text.ok()?).ok()
}
