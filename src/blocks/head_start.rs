//! Sparing a survey the reading of sources that were checked just before it.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use super::{Result, Update, io};
use crate::device::File;
use crate::support::digest::Sha1;

/// Each holds a descriptor. Further partitions are merely read again.
const MAX_FINDINGS: usize = 32;

/// A partition that had every source of a list.
#[derive(PartialEq, Eq)]
pub(crate) struct Finding {
    partition: Vec<u8>,
    list: Sha1,
}

/// A finding holds until something writes, so they are kept only while someone watches for that.
#[derive(Default)]
pub(crate) struct SoundSources {
    is_watched: bool,
    findings: Vec<Finding>,
    /// Linux drops what it has cached of a partition when the last descriptor is closed.
    open: Vec<File>,
}

impl SoundSources {
    /// Says whether the blocks stay as they are until the next call of this.
    pub fn watch(&mut self, is_quiet: bool) {
        if !is_quiet {
            *self = Self::default();
        }
        self.is_watched = is_quiet;
    }

    pub fn add(&mut self, finding: Finding, device: File) {
        if self.is_watched && self.findings.len() < MAX_FINDINGS {
            self.findings.push(finding);
            self.open.push(device);
        }
    }

    /// The partitions that were read, which are closed when the caller drops them.
    pub fn take_open(&mut self) -> Vec<File> {
        std::mem::take(&mut self.open)
    }
}

impl Update<'_> {
    pub(crate) fn finding(&self) -> Finding {
        Finding {
            partition: self.partition.to_vec(),
            list: self.list.id,
        }
    }

    /// Runs `work`, which keeps one core busy. The others check the sources, and so does that one
    /// afterwards. Any trouble gives no finding, and is left for the survey to report.
    pub(crate) fn check_sources_beside<T>(&self, work: impl FnOnce() -> T) -> (T, Option<Finding>) {
        let Some(size) = self.device.size().ok().filter(|_| self.list_is_resumable()) else {
            return (work(), None);
        };
        let (next, is_sound) = (AtomicUsize::new(0), AtomicBool::new(true));
        let check = || {
            while is_sound.load(Relaxed)
                && let Some(transfer) = self.list.transfers.get(next.fetch_add(1, Relaxed))
            {
                let checked = self.check_source(transfer, size, io::reading(self.device));
                is_sound.fetch_and(checked.is_ok(), Relaxed);
            }
        };
        let result = thread::scope(|scope| {
            for _ in 1..self.resources.threads {
                // Without a thread, more is left for this one.
                let _ = thread::Builder::new().spawn_scoped(scope, check);
            }
            let result = work();
            check();
            result
        });
        (result, is_sound.into_inner().then(|| self.finding()))
    }

    pub(super) fn is_among(&self, sound: &SoundSources) -> Result<bool> {
        Ok(sound.findings.contains(&self.finding())
            && self.list.source_size() <= self.device.size()?)
    }
}
