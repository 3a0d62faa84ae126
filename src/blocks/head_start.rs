//! Checking a list's sources before its survey, on cores that would be idle.

use super::{Result, TransferList, Update};
use crate::support::digest::Sha1;

/// A partition had every source of a list. That holds until something writes to it.
#[derive(PartialEq, Eq)]
pub(crate) struct SoundSources {
    partition: Vec<u8>,
    list: Sha1,
}

impl SoundSources {
    fn of(partition: &[u8], list: &TransferList) -> Self {
        Self {
            partition: partition.to_vec(),
            list: list.id,
        }
    }
}

impl Update<'_> {
    /// Any trouble gives none, and is left for the survey to find again and report.
    pub(crate) fn check_sources_early(&self) -> Option<SoundSources> {
        let is_sound = self.list_is_resumable() && self.has_every_source(&mut |_, _| {}).ok()?;
        is_sound.then(|| SoundSources::of(self.partition, self.list))
    }

    pub(super) fn is_among(&self, sound: &[SoundSources]) -> Result<bool> {
        Ok(sound.contains(&SoundSources::of(self.partition, self.list))
            && self.list.source_size() <= self.device.size()?)
    }
}
