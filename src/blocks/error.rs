//! What can go wrong in a block update.

use std::io;

use super::RangeSet;
use crate::support::digest::Sha1;
use crate::support::memory::OutOfMemory;
use crate::support::text::shown;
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
