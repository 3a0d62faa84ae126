//! What can go wrong with a whole image.

use std::io;

use crate::support::digest::Sha1;
use crate::support::memory::OutOfMemory;
use crate::{device, patch};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Device(#[from] device::Error),
    #[error(transparent)]
    Memory(#[from] OutOfMemory),
    /// The data's own error says what it is and where from.
    #[error("{0}")]
    Input(#[source] io::Error),
    #[error("{0} should be TYPE:NAME:SIZE:SHA1, with sizes above 0")]
    BadName(String),
    #[error("there is no partition {0}")]
    NoPartition(String),
    #[error("there is no MTD partition {0} in /proc/mtd")]
    NoFlash(String),
    #[error("the image has {needed} bytes, and {partition} has room for {available}")]
    DoesNotFit {
        partition: String,
        needed: u64,
        available: u64,
    },
    #[error("{source}\nIt needs {needed} bytes, and {available} are free.")]
    Full {
        source: device::Error,
        needed: u64,
        available: u64,
    },
    #[error("{needed} bytes must be free in /cache, which has {available}")]
    NoRoom { needed: u64, available: u64 },
    #[error("{name} has unexpected contents.\nexpected {}\nfound {found}", alternatives(.expected))]
    Unexpected {
        name: String,
        expected: Vec<Sha1>,
        found: Sha1,
    },
    #[error("/cache/saved.file is in use: it holds the only copy of {0}")]
    CopyInUse(String),
    #[error("cannot patch {name}: {source}")]
    Patch { name: String, source: patch::Error },
    #[error(
        "the patch for {name} gives a wrong result, which was not written.\nexpected {expected}\nfound {found}"
    )]
    WrongResult {
        name: String,
        expected: Sha1,
        found: Sha1,
    },
    #[error("{name} does not read back as it was written.\nexpected {expected}\nfound {found}")]
    ReadBack {
        name: String,
        expected: Sha1,
        found: Sha1,
    },
}

fn alternatives(hashes: &[Sha1]) -> String {
    let shown: Vec<String> = hashes.iter().take(4).map(Sha1::to_string).collect();
    shown.join("\nor ")
}
