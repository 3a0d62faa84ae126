//! A machine that has nothing, on which a builtin can do no more than read its arguments.

use std::ffi::{CStr, OsString};
use std::io;
use std::path::{Path, PathBuf};

use crate::device::{Access, Files, Machine, Metadata, Storage};

pub struct Nowhere;

fn absent<T>() -> io::Result<T> {
    Err(io::ErrorKind::NotFound.into())
}

impl Machine for Nowhere {}

impl Files for Nowhere {
    fn open_storage(&self, _: &Path, _: Access) -> io::Result<Box<dyn Storage>> {
        absent()
    }

    fn metadata(&self, _: &Path) -> io::Result<Metadata> {
        absent()
    }

    fn symlink_metadata(&self, _: &Path) -> io::Result<Metadata> {
        absent()
    }

    fn canonical(&self, _: &Path) -> io::Result<PathBuf> {
        absent()
    }

    fn list(&self, _: &Path) -> io::Result<Vec<OsString>> {
        absent()
    }

    fn make_directory(&self, _: &Path) -> io::Result<()> {
        absent()
    }

    fn remove_directory(&self, _: &Path) -> io::Result<()> {
        absent()
    }

    fn remove_file(&self, _: &Path) -> io::Result<()> {
        absent()
    }

    fn rename(&self, _: &Path, _: &Path) -> io::Result<()> {
        absent()
    }

    fn symlink(&self, _: &Path, _: &Path) -> io::Result<()> {
        absent()
    }

    fn set_owner(&self, _: &Path, _: Option<u32>, _: Option<u32>) -> io::Result<()> {
        absent()
    }

    fn set_mode(&self, _: &Path, _: u32) -> io::Result<()> {
        absent()
    }

    fn set_times(&self, _: &Path, _: u32) -> io::Result<()> {
        absent()
    }

    fn attribute(&self, _: &Path, _: &CStr) -> io::Result<Option<Vec<u8>>> {
        absent()
    }

    fn set_attribute(&self, _: &Path, _: &CStr, _: Option<&[u8]>) -> io::Result<()> {
        absent()
    }

    fn sync_directory(&self, _: &Path) -> io::Result<()> {
        absent()
    }

    fn sync_filesystem(&self, _: &Path) -> io::Result<()> {
        absent()
    }

    fn free_space(&self, _: &Path) -> io::Result<u64> {
        absent()
    }
}
