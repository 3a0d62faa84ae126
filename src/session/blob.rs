//! Blobs. One that names an entry or a large file is read only when it is used, and then as a stream.

use std::io::Read;
use std::path::PathBuf;

use super::Failure;
use crate::device::{Access, System};
use crate::package::{self, Package};
use crate::recovery::Cause;
use crate::script::MAX_STRING_SIZE;
use crate::support::text::{shown, shown_path};

/// The largest blob that a builtin loads whole, in bytes. Streamed blobs have no limit.
pub const MAX_BLOB_SIZE: u64 = crate::patch::MAX_SIZE;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Blob {
    /// From `package_extract_file`. The package may lack it: scripts test for entries that way.
    Entry(Vec<u8>),
    /// From `read_file`, like the next two. These three also serve as strings.
    Bytes(Vec<u8>),
    File {
        path: PathBuf,
        size: u64,
    },
    /// A file that could not be read.
    Unreadable(PathBuf),
}

impl Blob {
    pub(super) fn into_text(self, system: &dyn System) -> Result<Vec<u8>, Failure> {
        match self {
            Self::Entry(name) => {
                let message = format!(
                    "the entry {} is a blob, and a string is needed here",
                    shown(name)
                );
                Err(Failure::new(message).because(Cause::Arguments))
            }
            Self::Bytes(bytes) => Ok(bytes),
            Self::File { path, .. } => Ok(system.read(path, MAX_STRING_SIZE)?),
            Self::Unreadable(_) => Ok(Vec::new()),
        }
    }

    /// Why there is no data, if there is none.
    pub fn absence(&self, package: &Package) -> Option<Failure> {
        match self {
            Self::Entry(name) => package.entry(name).err().map(Failure::from),
            Self::Unreadable(path) => Some(Failure::new(format!(
                "{} could not be read",
                shown_path(path)
            ))),
            Self::Bytes(_) | Self::File { .. } => None,
        }
    }

    /// The data as a stream, and its size.
    pub fn open<'a>(
        &'a self,
        system: &dyn System,
        package: &'a Package,
    ) -> Result<(Box<dyn Read + Send + 'a>, u64), Failure> {
        Ok(match self {
            Self::Entry(name) => {
                let entry = package.entry(name)?;
                (Box::new(package.reader(entry)?), entry.size)
            }
            Self::Bytes(bytes) => (Box::new(&bytes[..]), bytes.len() as u64),
            Self::File { path, size } => (
                Box::new(system.open(path, Access::Read)?.into_reader()),
                *size,
            ),
            Self::Unreadable(_) => (Box::new(&[][..]), 0),
        })
    }

    /// Checks an entry's CRC before it goes to a partition.
    pub fn check_before_writing(&self, package: &Package) -> package::Result<()> {
        match self {
            Self::Entry(name) => package.check_before_writing(package.entry(name)?),
            _ => Ok(()),
        }
    }

    /// Loads the data, if it has at most `limit` bytes.
    pub fn load(
        self,
        system: &dyn System,
        package: &Package,
        limit: u64,
    ) -> Result<Vec<u8>, Failure> {
        match self {
            Self::Entry(name) => Ok(package.read(package.entry(&name)?, limit)?),
            Self::File { path, .. } => Ok(system.read(path, limit.min(MAX_BLOB_SIZE) as usize)?),
            Self::Bytes(bytes) if bytes.len() as u64 > limit => Err(Failure::new(format!(
                "the blob has {} bytes; the limit is {limit}",
                bytes.len()
            ))),
            other => other.into_text(system),
        }
    }
}
