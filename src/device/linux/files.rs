//! Files and directories.

use std::ffi::{CStr, CString, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{self as unix, DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

use nix::errno::Errno;
use nix::libc;
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::sys::time::{TimeVal, TimeValLike};

use super::Linux;
use super::storage::Descriptor;
use crate::device::{Access, Files, Kind, Metadata, Storage};

impl From<fs::Metadata> for Metadata {
    fn from(found: fs::Metadata) -> Self {
        let kind = match found.file_type() {
            kind if kind.is_file() => Kind::File,
            kind if kind.is_dir() => Kind::Directory,
            kind if kind.is_symlink() => Kind::Symlink,
            kind if kind.is_block_device() => Kind::BlockDevice,
            _ => Kind::Other,
        };
        Self {
            kind,
            size: found.len(),
            mode: found.mode() & 0o7777,
            uid: found.uid(),
            gid: found.gid(),
            filesystem: found.dev(),
            device_number: found.rdev(),
        }
    }
}

fn c_path(path: &Path) -> io::Result<CString> {
    Ok(CString::new(path.as_os_str().as_bytes())?)
}

impl Files for Linux {
    fn open_storage(&self, path: &Path, access: Access) -> io::Result<Box<dyn Storage>> {
        Ok(Box::new(Descriptor::open(path, access)?))
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        fs::metadata(path).map(Metadata::from)
    }

    fn symlink_metadata(&self, path: &Path) -> io::Result<Metadata> {
        fs::symlink_metadata(path).map(Metadata::from)
    }

    fn canonical(&self, path: &Path) -> io::Result<PathBuf> {
        fs::canonicalize(path)
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<OsString>> {
        let names = fs::read_dir(directory)?.map(|entry| Ok(entry?.file_name()));
        let mut names = names.collect::<io::Result<Vec<_>>>()?;
        names.sort_unstable();
        Ok(names)
    }

    fn make_directory(&self, path: &Path) -> io::Result<()> {
        fs::DirBuilder::new().mode(0o755).create(path)
    }

    fn remove_directory(&self, path: &Path) -> io::Result<()> {
        fs::remove_dir(path)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn symlink(&self, target: &Path, link: &Path) -> io::Result<()> {
        unix::symlink(target, link)
    }

    fn set_owner(&self, path: &Path, uid: Option<u32>, gid: Option<u32>) -> io::Result<()> {
        unix::lchown(path, uid, gid)
    }

    fn set_mode(&self, path: &Path, mode: u32) -> io::Result<()> {
        fs::set_permissions(path, fs::Permissions::from_mode(mode))
    }

    fn set_times(&self, path: &Path, seconds: u32) -> io::Result<()> {
        let time = TimeVal::seconds(seconds.into());
        Ok(nix::sys::stat::utimes(path, &time, &time)?)
    }

    fn attribute(&self, path: &Path, name: &CStr) -> io::Result<Option<Vec<u8>>> {
        let path = c_path(path)?;
        let mut value = vec![0u8; 4096];
        let (buffer, room) = (value.as_mut_ptr().cast(), value.len());
        // SAFETY: both strings end in NUL, and the buffer holds `room` bytes.
        let length = unsafe { libc::lgetxattr(path.as_ptr(), name.as_ptr(), buffer, room) };
        match Errno::result(length) {
            Ok(length) => value.truncate(length as usize),
            Err(Errno::ENODATA | Errno::EOPNOTSUPP) => return Ok(None),
            Err(error) => return Err(error.into()),
        }
        Ok(Some(value))
    }

    fn set_attribute(&self, path: &Path, name: &CStr, value: Option<&[u8]>) -> io::Result<()> {
        let path = c_path(path)?;
        let Some(value) = value else {
            // SAFETY: both strings end in NUL.
            return match Errno::result(unsafe { libc::lremovexattr(path.as_ptr(), name.as_ptr()) })
            {
                Ok(_) | Err(Errno::ENODATA | Errno::EOPNOTSUPP) => Ok(()),
                Err(error) => Err(error.into()),
            };
        };
        let (data, length) = (value.as_ptr().cast(), value.len());
        // SAFETY: both strings end in NUL, and `data` holds `length` bytes.
        Errno::result(unsafe { libc::lsetxattr(path.as_ptr(), name.as_ptr(), data, length, 0) })?;
        Ok(())
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        Descriptor::open(path, Access::Read)?.sync()
    }

    fn sync_filesystem(&self, directory: &Path) -> io::Result<()> {
        match nix::unistd::syncfs(fs::File::open(directory)?) {
            Err(Errno::ENOSYS) => nix::unistd::sync(),
            result => result?,
        }
        Ok(())
    }

    // The counts are narrower than 64 bits on some targets.
    #[allow(clippy::useless_conversion)]
    fn free_space(&self, path: &Path) -> io::Result<u64> {
        let found = statvfs(path)?;
        if found.flags().contains(FsFlags::ST_RDONLY) {
            return Ok(0);
        }
        Ok(u64::from(found.blocks_available()) * u64::from(found.fragment_size()))
    }
}
