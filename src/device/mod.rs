//! The seam that every side effect passes through.
//!
//! [`Linux`] is the real device. The simulation of `edify run` and the tests' power-cut model
//! implement the same traits.

mod error;
mod file;
mod linux;
mod machine;
mod paths;
pub(crate) mod read_back;
mod resources;
pub mod write_behind;

use std::ffi::{CStr, OsString};
use std::io;
use std::path::{Path, PathBuf};

pub use error::{Context, Error, Result, reason};
pub use file::{File, Reader, Storage};
pub(crate) use linux::say_on_abort;
pub use linux::{Linux, Recycling, inherited_pipe};
pub use machine::{
    Exit, Flash, Hookup, Machine, Mapping, Mount, Mounted, Program, Segment, Stream,
};
pub use paths::parent_of;

/// Everything that the updater can do to the world.
pub trait System: Files + Machine {}

impl<T: Files + Machine> System for T {}

/// How to open a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    /// Read and write what is already there.
    Update,
    /// Write a regular file from empty, creating it with mode 0644 less the umask if need be.
    Create,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    BlockDevice,
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Metadata {
    pub kind: Kind,
    /// Meaningful for regular files only; [`File::size`] also measures devices.
    pub size: u64,
    /// The permission bits.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    /// Equal for paths on one filesystem.
    pub filesystem: u64,
    /// The device that a node stands for.
    pub device_number: u64,
}

impl Metadata {
    /// The room that a regular file takes, which is whole blocks.
    pub fn room(&self) -> u64 {
        self.size.next_multiple_of(4096)
    }
}

/// Files, directories and block devices, by path.
pub trait Files: Send + Sync {
    fn open_storage(&self, path: &Path, access: Access) -> io::Result<Box<dyn Storage>>;
    /// Follows a final symlink.
    fn metadata(&self, path: &Path) -> io::Result<Metadata>;
    fn symlink_metadata(&self, path: &Path) -> io::Result<Metadata>;
    /// The absolute path with every symlink resolved.
    fn canonical(&self, path: &Path) -> io::Result<PathBuf>;
    /// The names in a directory, sorted.
    fn list(&self, directory: &Path) -> io::Result<Vec<OsString>>;
    /// Creates one directory with mode 0755 less the umask.
    fn make_directory(&self, path: &Path) -> io::Result<()>;
    fn remove_directory(&self, path: &Path) -> io::Result<()>;
    fn remove_file(&self, path: &Path) -> io::Result<()>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn symlink(&self, target: &Path, link: &Path) -> io::Result<()>;
    /// Does not follow a final symlink.
    fn set_owner(&self, path: &Path, uid: Option<u32>, gid: Option<u32>) -> io::Result<()>;
    fn set_mode(&self, path: &Path, mode: u32) -> io::Result<()>;
    /// Sets the access and modification times, in seconds since 1970.
    fn set_times(&self, path: &Path, seconds: u32) -> io::Result<()>;
    /// Reads an extended attribute. Does not follow a final symlink.
    fn attribute(&self, path: &Path, name: &CStr) -> io::Result<Option<Vec<u8>>>;
    /// Sets an extended attribute, or makes sure it is absent. Does not follow a final symlink.
    fn set_attribute(&self, path: &Path, name: &CStr, value: Option<&[u8]>) -> io::Result<()>;
    /// Makes the directory's entries durable.
    fn sync_directory(&self, path: &Path) -> io::Result<()>;
    /// Makes everything durable on the filesystem that holds the directory.
    fn sync_filesystem(&self, directory: &Path) -> io::Result<()>;
    /// Bytes that can still be written on the filesystem that holds `path`; 0 if it is read-only.
    fn free_space(&self, path: &Path) -> io::Result<u64>;
}
