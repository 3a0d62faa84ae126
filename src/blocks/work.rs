//! What a survey goes by, and what it finds.

use super::BlockSet;
use super::head_start::SoundSources;
use super::io::Progress;
use super::new_data::NewDataSource;
use crate::support::digest::Sha1;

/// What is left to do. It holds until something else writes to the partition.
#[derive(Clone, Debug)]
pub(crate) struct Survey {
    pub(super) work: Work,
    pub(super) is_retry: bool,
}

#[derive(Clone, Debug)]
pub(super) enum Work {
    /// The partition is finished, and must be left wholly alone.
    Nothing,
    /// Some of a regular list's transfers, and then all its fills.
    Batches {
        is_pending: Vec<bool>,
        /// Whether an earlier run is known to have written, so that there is no way back.
        is_resuming: bool,
    },
    /// Every line of a list that cannot be resumed.
    InOrder,
}

impl Survey {
    pub fn is_finished(&self) -> bool {
        matches!(self.work, Work::Nothing)
    }

    /// Whether no earlier run is known to have written.
    pub fn is_first_attempt(&self) -> bool {
        matches!(
            self.work,
            Work::Batches {
                is_resuming: false,
                ..
            }
        )
    }

    /// With every transfer to do and no help from the cache, the partition had to have every source.
    pub fn has_seen_every_source(&self) -> bool {
        matches!(
            &self.work,
            Work::Batches { is_pending, is_resuming: false } if !is_pending.contains(&false)
        )
    }

    /// Whether transfers are to run that the cache must see through a power cut.
    pub fn relies_on_cache(&self) -> bool {
        matches!(&self.work, Work::Batches { is_pending, .. } if is_pending.contains(&true))
    }
}

/// Gives the blocks that the script's later lists name on the same partition.
pub(crate) type LaterBlocks<'a> = &'a dyn Fn() -> BlockSet;

/// What a survey goes by, beside the partition and the cache.
pub(super) struct Inquiry<'a, 'd> {
    pub is_retry: bool,
    /// For each stash, its name if that is a hash.
    pub stash_names: &'a [Option<Sha1>],
    /// Sources that need not be read again.
    pub sound: &'a SoundSources,
    pub later_blocks: LaterBlocks<'a>,
    /// A stream to spend on comparing. Without one, what `new` wrote is taken to be there.
    pub new_data: Option<NewDataSource<'d>>,
    /// Starts again from 0 for each pass over the partition.
    pub progress: Progress<'a>,
}
