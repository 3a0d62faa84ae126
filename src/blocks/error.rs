//! What can go wrong in a block update.

use std::io;

use super::RangeSet;
use crate::android::cache::Shortage;
use crate::support::digest::Sha1;
use crate::support::memory::OutOfMemory;
use crate::support::text::{as_path, shown};
use crate::{device, patch};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Device(#[from] device::Error),
    #[error(transparent)]
    Memory(#[from] OutOfMemory),
    #[error("the update needs {needed} bytes, and {partition} has {available}")]
    DoesNotFit {
        partition: String,
        needed: u64,
        available: u64,
    },
    #[error(
        "transfer list, line {line}: its patch ends at byte {needed}, and {entry} has {available}"
    )]
    PatchOutside {
        line: usize,
        entry: String,
        needed: u64,
        available: u64,
    },
    #[error("{entry} holds {available} bytes of new data, and the transfer list needs {needed}")]
    ShortNewData {
        entry: String,
        needed: u64,
        available: u64,
    },
    #[error("cannot read {entry}: {source}")]
    Entry { entry: String, source: io::Error },
    #[error("the update needs {needed} bytes free in /cache, which has {available}")]
    NoRoom { needed: u64, available: u64 },
    #[error(
        "{partition} is not the build that this update starts from.\nBlocks {} (line {line} of the transfer list):\nexpected {expected}\nfound {found}",
        shown(.ranges.to_string())
    )]
    WrongSource {
        partition: String,
        line: usize,
        ranges: RangeSet,
        expected: Sha1,
        found: Sha1,
    },
    #[error("transfer list, line {line}: {source}")]
    Patch { line: usize, source: patch::Error },
    #[error(
        "transfer list, line {line}: the patch gives a wrong result, which was not written.\nexpected {expected}\nfound {found}"
    )]
    WrongResult {
        line: usize,
        expected: Sha1,
        found: Sha1,
    },
    #[error(
        "transfer list, line {line}: the hash tree has a wrong root, and was not written.\nexpected {expected}\nfound {found}"
    )]
    WrongRoot {
        line: usize,
        expected: String,
        found: String,
    },
    #[error("a version {0} transfer list has no hashes to verify")]
    NoHashes(u8),
    #[error(
        "the transfer list's sources and targets overlap in more than the limit of {} places",
        RangeSet::MAX_RANGES
    )]
    TooTangled,
    #[error("the transfer list keeps {0} bytes stashed in memory; the limit is {limit}", limit = patch::MAX_SIZE)]
    TooMuchStashed(u64),
}

impl From<Shortage> for Error {
    fn from(Shortage { needed, available }: Shortage) -> Self {
        Self::NoRoom { needed, available }
    }
}

/// Why what an earlier run left can be neither finished nor called finished.
#[derive(Debug, thiserror::Error)]
pub(super) enum Refusal {
    #[error(
        "an earlier run finished this update, but the partition has changed since, and no writable mount explains that.\nInstall a full package."
    )]
    Unexplained,
    #[error(
        "an earlier run finished this update, but now parts of the old build are back.\nRestore the whole backup, or install a full package."
    )]
    PartlyRestored,
    #[error(
        "it has this update, or most of it, and has been mounted writable since. Nothing in /cache says that the update was finished.\nIf it was, there is nothing to do. If not, install a full package."
    )]
    MountedWithoutNote,
    #[error(
        "an earlier run finished this transfer list, which cannot be checked or run twice.\nIf a later step failed, install a full package."
    )]
    RunTwice,
    #[error(
        "an earlier run was interrupted, and a transfer list without hashes cannot be resumed.\nInstall a full package."
    )]
    NotResumable,
}

impl Refusal {
    /// As an [`Error::Device`] whose action is `"update"`.
    pub fn about(self, partition: &[u8]) -> Error {
        Error::Device(device::Error {
            action: "update",
            path: as_path(partition).to_owned(),
            source: io::Error::other(self),
        })
    }
}

/// Turns the errors that mean "other contents" into false.
pub(super) fn is_sound<T>(checked: Result<T>) -> Result<bool> {
    match checked {
        Err(Error::WrongSource { .. } | Error::DoesNotFit { .. }) => Ok(false),
        other => other.map(|_| true),
    }
}
