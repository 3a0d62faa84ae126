//! What can be wrong with a package.

use super::{MAX_ENTRIES, MAX_NAME_BYTES, SCRIPT_ENTRY};
use crate::device;
use crate::support::memory::OutOfMemory;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Device(#[from] device::Error),
    #[error(transparent)]
    Memory(#[from] OutOfMemory),
    #[error("the block map {path} is invalid: {problem}")]
    BlockMap { path: String, problem: String },
    #[error("{0} is not a zip file")]
    NotZip(String),
    #[error(
        "the zip {path} is truncated at {size} bytes, or its end is damaged.\nDownload or copy it again."
    )]
    Truncated { path: String, size: u64 },
    #[error("the zip {path} is damaged: {problem}")]
    Directory { path: String, problem: String },
    #[error("the package has {0} entries; the limit is {MAX_ENTRIES}")]
    TooManyEntries(usize),
    #[error("the package's entry names pass the limit of {MAX_NAME_BYTES} bytes")]
    NamesTooLong,
    #[error("the package has no entry {0}")]
    NoEntry(String),
    #[error("the package has no {SCRIPT_ENTRY}")]
    NoScript,
    #[error(
        "the package is wrapped in the folder {0}\nZip the folder's contents, so that META-INF is at the top."
    )]
    WrappingFolder(String),
    #[error("the package has no {SCRIPT_ENTRY}\nIt has {0}: rename that.")]
    MisnamedScript(String),
    #[error("this is an A/B package (payload.bin), which has no edify script")]
    AbPackage,
    #[error("{0} is encrypted. Zip the package again without a password.")]
    Encrypted(String),
    #[error("{name} uses the unsupported compression method {method}{}.\nZip the package again with Deflate or Store.", method_name(*.method))]
    Method { name: String, method: u16 },
    #[error("{name} is damaged in the package: {problem}.\nDownload or copy the package again.")]
    Damaged { name: String, problem: String },
    #[error("{name} has {size} bytes; the limit is {limit}")]
    TooLarge { name: String, size: u64, limit: u64 },
}

fn method_name(method: u16) -> &'static str {
    match method {
        9 => " (Deflate64)",
        12 => " (BZip2)",
        14 => " (LZMA)",
        20 | 93 => " (Zstandard)",
        95 => " (XZ)",
        98 => " (PPMd)",
        _ => "",
    }
}
