//! Does the work that a survey found, and keeps the notes about it true.

use super::fill;
use super::io::{Meter, Progress, Writer};
use super::list::{Command, Content};
use super::names;
use super::new_data::{NewData, Supply};
use super::notes::{Note, Notes};
use super::saved::Originals;
use super::stashes::Stashes;
use super::work::{Survey, Work};
use super::{BlockSet, Patches, RangeSet, Result, Update, in_bytes};
use crate::device::read_back::{Cached, write_checked};
use crate::support::digest::Sha1;

pub(super) struct Start<'a> {
    pub survey: &'a Survey,
    /// For each stash, its name if that is a hash.
    pub stash_names: &'a [Option<Sha1>],
    /// Whether this run has applied another list to the partition.
    pub follows_another: bool,
}

impl<'a> Update<'a> {
    /// On success the partition durably holds the result. Returns the notes, if the list keeps any.
    pub(super) fn write(
        &self,
        start: Start<'_>,
        new_data: Supply<'_>,
        mut patches: Patches<'_>,
        progress: Progress<'_>,
    ) -> Result<Option<Notes<'a>>> {
        let Survey { work, is_retry } = start.survey;
        self.prove_memory(work)?;
        let fills = self
            .list
            .fills
            .iter()
            .filter(|it| !matches!(it.content, Content::Erased));
        let transferred = self.list.transfers.iter().map(|it| it.target.bytes());
        let total = fills
            .map(fill::bytes_handled)
            .chain(transferred)
            .fold(0, u64::saturating_add);
        let mut meter = Meter::new(progress, total);
        match work {
            Work::Nothing => {
                log::info!("an earlier run finished this update");
                meter.advance(total);
                self.originals()?.release_all()?;
                Ok(Some(Notes::load(self.system, self.partition, self.list)?))
            }
            Work::InOrder => {
                log::warn!("this transfer list cannot be resumed after an interruption");
                let mut stashes = Stashes::reserve(self)?;
                self.prove_memory(work)?;
                let notes = self.note_beginning(&start, false)?;
                self.with_writer(*is_retry, meter, |writer| {
                    new_data.decode(self.list, self.resources, |new_data| {
                        self.run_in_order(&mut stashes, new_data, &mut patches, writer)
                    })
                })?;
                Ok(Some(notes))
            }
            Work::Batches { .. } if self.list.transfers.is_empty() => {
                let notes = self.note_beginning(&start, false);
                // This is the cure for everything else, and needs no cache.
                let notes = notes.inspect_err(|error| log::warn!("{error}")).ok();
                let spared = BlockSet::default();
                self.with_writer(*is_retry, meter, |writer| {
                    self.run_fills(&spared, 0, new_data, writer)
                })?;
                Ok(notes.filter(|_| !self.list_is_whole_image()))
            }
            Work::Batches {
                is_pending,
                is_resuming,
            } => {
                let mut originals = self.originals()?;
                if is_pending.contains(&false) || originals.holds_blocks() {
                    // What a killed run wrote reads as done, but may not be durable yet.
                    self.device.sync()?;
                    originals.drop_needless()?;
                }
                originals.adopt_stock(self.list, start.stash_names, is_pending)?;
                let batches = self.plan(&originals, is_pending, *is_resuming)?;
                let needs_cache =
                    originals.holds_blocks() || batches.iter().any(|it| !it.saves.is_empty());
                let notes = self.note_beginning(&start, needs_cache)?;
                self.with_writer(*is_retry, meter, |writer| {
                    let erased = self.erase_ahead(is_pending, writer)?;
                    // Transfers go before the other fills: once they are durable, no write can endanger anything.
                    self.run_batches(&batches, &originals, &mut patches, writer)?;
                    self.run_fills(&self.list.targets(|_| true), erased, new_data, writer)
                })?;
                Ok(Some(notes))
            }
        }
    }

    fn originals(&self) -> Result<Originals<'a>> {
        Ok(Originals::load(
            self.system,
            self.device,
            self.partition,
            self.list,
        )?)
    }

    fn with_writer(
        &self,
        is_retry: bool,
        meter: Meter<'_>,
        work: impl FnOnce(&mut Writer<'_, '_>) -> Result<()>,
    ) -> Result<()> {
        // An incremental is still reading what the page cache holds.
        let cached = if self.list.transfers.is_empty() {
            Cached::Release
        } else {
            Cached::Keep
        };
        write_checked(
            self.device,
            self.resources,
            self.list.written_bytes(),
            cached,
            |output| {
                let mut writer = Writer {
                    device: self.device,
                    output,
                    discards_first: is_retry,
                    meter,
                };
                work(&mut writer)?;
                Ok(writer.output.sync()?)
            },
        )
    }

    /// Runs the `erase` lines that come before any other write, since some eMMC starves for clean
    /// blocks without them. Sources and finished results are spared. Returns how many lines that is.
    fn erase_ahead(&self, is_pending: &[bool], writer: &mut Writer<'_, '_>) -> Result<usize> {
        let commands = self.list.commands();
        let writes = commands
            .iter()
            .filter(|it| !matches!(it, Command::Stash(..)));
        let leading = Vec::from_iter(writes.map_while(|command| match command {
            Command::Fill(fill) if matches!(fill.content, Content::Erased) => Some(&fill.target),
            _ => None,
        }));
        if !leading.is_empty() {
            let (sources, results) = (
                self.list.all_sources(),
                self.list.targets(|index| !is_pending[index]),
            );
            for target in &leading {
                for range in results.missing_from(&sources.missing_from(target)).iter() {
                    writer.output.discard(in_bytes(&range))?;
                }
            }
        }
        Ok(leading.len())
    }

    /// Of the first `erased` fills, only what [`Self::erase_ahead`] spared is left.
    fn run_fills(
        &self,
        transferred: &BlockSet,
        erased: usize,
        new_data: Supply<'_>,
        writer: &mut Writer<'_, '_>,
    ) -> Result<()> {
        let (early, rest) = self.list.fills.split_at(erased);
        if !early.is_empty() {
            let sources = self.list.all_sources();
            let named = early.iter().flat_map(|fill| fill.target.iter());
            let left: RangeSet = named.flat_map(|range| sources.within(range)).collect();
            for range in transferred.missing_from(&left).iter() {
                writer.output.discard(in_bytes(&range))?;
            }
        }
        new_data.decode(self.list, self.resources, |new_data: &mut NewData<'_>| {
            rest.iter()
                .try_for_each(|fill| fill::run(fill, transferred, new_data, writer, self.resources))
        })
    }

    /// A note that is about to become false must go. The new one is only a help, unless the
    /// update `needs_cache` anyway.
    fn note_beginning(&self, start: &Start<'_>, needs_cache: bool) -> Result<Notes<'a>> {
        let mut notes = Notes::load(self.system, self.partition, self.list)?;
        if self.list_is_whole_image() {
            return Ok(notes.withdraw(false).map(|()| notes)?);
        }
        notes.withdraw(start.follows_another)?;
        let note = match notes.begun() {
            Some(earlier) => earlier,
            None => Note {
                place: notes.others.len() as u32,
                before: Some(self.witness()?),
                ..Note::default()
            },
        };
        match notes
            .replace(note)
            .and_then(|()| names::prepare_directory(self.system))
        {
            Err(error) if needs_cache => return Err(error.into()),
            Err(error) => log::warn!("{error}"),
            Ok(()) => {}
        }
        Ok(notes)
    }

    /// The update is whole without this note, so a failure is only logged.
    pub(super) fn note_finished(&self, notes: Option<Notes<'_>>) {
        let write = |mut notes: Notes<'_>| -> Result<()> {
            if notes.finished().is_none() {
                let begun = notes.begun().unwrap_or_default();
                notes.replace(Note {
                    is_finished: true,
                    is_bare: false,
                    place: begun.place,
                    before: begun.before,
                    after: Some(self.witness()?),
                    record: self.mount_record()?,
                })?;
            }
            Ok(names::prepare_directory(self.system)?)
        };
        if let Some(Err(error)) = notes.map(write) {
            log::warn!("{error}");
        }
    }
}
