//! Sparing a survey the reading of sources that were checked just before it.

use super::work::{Survey, Work};
use super::{Result, Update};
use crate::support::digest::Sha1;

/// A partition that had every source of a list.
#[derive(PartialEq, Eq)]
pub(crate) struct Finding {
    partition: Vec<u8>,
    list: Sha1,
}

/// A finding holds until something writes, so they are kept only while someone watches for that.
#[derive(Default)]
pub(crate) struct SoundSources(Option<Vec<Finding>>);

impl SoundSources {
    pub const NONE: &Self = &Self(None);

    /// Call this before and after every step.
    pub fn watch(&mut self, is_harmless: bool) {
        self.0 = is_harmless.then(|| self.0.take().unwrap_or_default());
    }

    pub fn add(&mut self, finding: Option<Finding>) {
        if let Some(findings) = &mut self.0 {
            findings.extend(finding);
        }
    }
}

impl Update<'_> {
    fn finding(&self) -> Finding {
        Finding {
            partition: self.partition.to_vec(),
            list: self.list.id,
        }
    }

    /// For cores that would be idle. Any trouble gives none, and is left for the survey to report.
    pub(crate) fn check_sources_early(&self) -> Option<Finding> {
        let is_sound = self.list_is_resumable() && self.has_every_source(&mut |_, _| {}).ok()?;
        is_sound.then(|| self.finding())
    }

    /// A survey that leaves every transfer to do, with no help from the cache, has read every source.
    pub(crate) fn finding_of(&self, survey: &Survey) -> Option<Finding> {
        let is_sound = matches!(
            &survey.work,
            Work::Batches { is_pending, is_resuming: false } if !is_pending.contains(&false)
        );
        is_sound.then(|| self.finding())
    }

    pub(super) fn is_among(&self, SoundSources(findings): &SoundSources) -> Result<bool> {
        let is_found = |findings: &Vec<Finding>| findings.contains(&self.finding());
        Ok(findings.as_ref().is_some_and(is_found)
            && self.list.source_size() <= self.device.size()?)
    }
}
