//! A failed system call, with what it was meant to do.

use std::io;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use crate::support::text::shown_path;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {}: {}", shown_path(.path), reason(.source))]
pub struct Error {
    /// A verb that reads well before the path, such as `"open"` or `"set the owner of"`.
    pub action: &'static str,
    pub path: PathBuf,
    pub source: io::Error,
}

impl Error {
    /// Whether the hardware or the cable failed, so that another attempt may succeed.
    pub fn is_eio(&self) -> bool {
        self.source.raw_os_error() == Some(Errno::EIO as i32)
    }

    pub fn is_not_found(&self) -> bool {
        self.source.kind() == io::ErrorKind::NotFound
    }
}

/// The system's reason, worded alike whichever C library is linked.
pub fn reason(error: &io::Error) -> String {
    match error.raw_os_error() {
        Some(number) => Errno::from_raw(number).desc().to_owned(),
        None => error.to_string(),
    }
}

/// Turns a bare I/O error into an [`Error`].
pub trait Context<T> {
    fn context(self, action: &'static str, path: impl AsRef<Path>) -> Result<T>;
}

impl<T> Context<T> for io::Result<T> {
    fn context(self, action: &'static str, path: impl AsRef<Path>) -> Result<T> {
        self.map_err(|source| Error {
            action,
            path: path.as_ref().to_owned(),
            source,
        })
    }
}
