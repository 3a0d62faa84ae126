//! The seam's files. Owners, modes and attributes are recorded, never set on the PC.

use std::ffi::{CStr, OsString};
use std::fs;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use nix::errno::Errno;

use super::Simulation;
use super::nodes::Node;
use super::records::{Attributes, Sizing};
use super::tree::{is_kernel_setting, open_plain, replace_file};
use crate::device::{Access, Files, Kind, Linux, Metadata, Storage, System};
use crate::support::parallel::lock;
use crate::support::text::shown_path;

/// Syncing is left out: no power cut is simulated, and it would only cost time.
enum Opened {
    File(fs::File),
    Text(Vec<u8>),
    /// Drops what is written.
    Null,
}

impl Storage for Opened {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        match self {
            Self::File(file) => file.read_at(buffer, offset),
            Self::Text(text) => {
                let start = offset.min(text.len() as u64) as usize;
                io::Read::read(&mut &text[start..], buffer)
            }
            Self::Null => Ok(0),
        }
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        match self {
            Self::File(file) => file.write_all_at(data, offset),
            Self::Text(_) => Err(Errno::EBADF.into()),
            Self::Null => Ok(()),
        }
    }

    fn size(&self) -> io::Result<u64> {
        match self {
            Self::File(file) => Ok(file.metadata()?.len()),
            Self::Text(text) => Ok(text.len() as u64),
            Self::Null => Ok(0),
        }
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn discard(&self, _range: Range<u64>) -> io::Result<bool> {
        Ok(false)
    }
}

impl Simulation {
    fn open_node(&self, path: &Path, access: Access) -> io::Result<Box<dyn Storage>> {
        let path = self.resolve(path, true)?;
        Ok(Box::new(match self.node(&path) {
            Node::Stored => self.open_stored(&path, access)?,
            Node::Partition(name) => return self.open_partition(&name, access),
            Node::Directory => return Err(Errno::EISDIR.into()),
            Node::Nothing => return Err(Errno::ENOENT.into()),
            Node::Null => Opened::Null,
            _ if access != Access::Read => return Err(Errno::EROFS.into()),
            Node::Package if self.settings.package.is_dir() => Opened::Text(Vec::new()),
            Node::Package => return Linux.open_storage(&self.settings.package, Access::Read),
            Node::Properties => Opened::Text(self.all_properties()),
            Node::FlashTable => Opened::Text(self.flash_table()),
            Node::Tool => Opened::Text(Vec::new()),
        }))
    }

    fn open_stored(&self, path: &Path, access: Access) -> io::Result<Opened> {
        let host = self.on_host(path);
        if access == Access::Read {
            return open_plain(&host, false).map(Opened::File);
        }
        let is_absent = fs::symlink_metadata(&host).is_err();
        if is_absent && is_kernel_setting(path) {
            self.pretend(format!("to write to {}", shown_path(path)));
            return Ok(Opened::Null);
        }
        self.prepare_change(path, false)?;
        Ok(Opened::File(match access {
            Access::Create if is_absent => {
                let mut options = fs::OpenOptions::new();
                options.read(true).write(true).create_new(true).open(host)?
            }
            Access::Create => {
                open_plain(&host, false)?;
                replace_file(&host, |_| Ok(()))?
            }
            Access::Update | Access::Read => open_plain(&host, true)?,
        }))
    }

    pub(super) fn open_partition(
        &self,
        name: &str,
        access: Access,
    ) -> io::Result<Box<dyn Storage>> {
        let partition = self.device(name);
        if access != Access::Read && !partition.exists() {
            // Stored now, so that a killed run does not leave an image that seems to be the user's.
            let name = partition.name.clone();
            lock(&self.records).partitions.insert(name, Sizing::Growing);
            self.save()?;
        }
        partition.open(access)
    }

    fn describe(&self, path: &Path, follows_last: bool) -> io::Result<Metadata> {
        let path = self.resolve(path, follows_last)?;
        let mut metadata = Metadata {
            kind: Kind::File,
            size: 0,
            mode: 0o755,
            uid: 0,
            gid: 0,
            filesystem: 0,
            device_number: 0,
        };
        match self.node(&path) {
            Node::Stored => {
                let found = fs::symlink_metadata(self.on_host(&path))?;
                let recorded = self.attributes(&path);
                metadata.kind = kind_of(&found);
                metadata.size = found.len();
                metadata.mode = recorded.mode.unwrap_or(found.mode() & 0o777);
                metadata.uid = recorded.uid.unwrap_or(0);
                metadata.gid = recorded.gid.unwrap_or(0);
            }
            Node::Partition(name) => {
                metadata.kind = Kind::BlockDevice;
                metadata.device_number = self.device(&name).number;
            }
            Node::Directory => metadata.kind = Kind::Directory,
            Node::Null => metadata.kind = Kind::Other,
            Node::Nothing => return Err(Errno::ENOENT.into()),
            Node::Package | Node::Properties | Node::FlashTable | Node::Tool => {
                metadata.size = self.open_storage(&path, Access::Read)?.size()?;
            }
        }
        Ok(metadata)
    }

    pub(super) fn attributes(&self, resolved: &Path) -> Attributes {
        let records = lock(&self.records);
        records.files.get(resolved).cloned().unwrap_or_default()
    }

    fn record(
        &self,
        path: &Path,
        follows_last: bool,
        change: impl FnOnce(&mut Attributes, Kind),
    ) -> io::Result<()> {
        let kind = self.describe(path, follows_last)?.kind;
        if self.node(&self.resolve(path, follows_last)?) != Node::Stored {
            self.pretend(format!("to set the permissions of {}", shown_path(path)));
            return Ok(());
        }
        let path = self.prepare_change(path, follows_last)?;
        let mut attributes = self.attributes(&path);
        change(&mut attributes, kind);
        let files = &mut lock(&self.records).files;
        if attributes == Attributes::default() {
            files.remove(&path);
        } else {
            files.insert(path, attributes);
        }
        Ok(())
    }

    /// Resolves a path that is about to go.
    fn prepare_removal(&self, path: &Path) -> io::Result<PathBuf> {
        let path = self.prepare_change(path, false)?;
        let mounts = &lock(&self.events).mounts;
        let is_fixed = path.parent().is_none() || path == Path::new("/dev");
        if is_fixed || mounts.iter().any(|mounted| mounted.point == path) {
            return Err(Errno::EBUSY.into());
        }
        Ok(path)
    }

    fn remove(&self, path: &Path, remove: fn(PathBuf) -> io::Result<()>) -> io::Result<()> {
        let path = self.prepare_removal(path)?;
        remove(self.on_host(&path))?;
        lock(&self.records).files.remove(&path);
        Ok(())
    }
}

/// A device node in the folder is one of the PC's, so it is no block device to the script.
pub fn kind_of(found: &fs::Metadata) -> Kind {
    match found {
        _ if found.is_file() => Kind::File,
        _ if found.is_dir() => Kind::Directory,
        _ if found.is_symlink() => Kind::Symlink,
        _ => Kind::Other,
    }
}

impl Files for Simulation {
    fn open_storage(&self, path: &Path, access: Access) -> io::Result<Box<dyn Storage>> {
        self.open_node(path, access).or_else(|error| {
            let is_unseen = access == Access::Read && error.kind() == io::ErrorKind::NotFound;
            match self
                .assumed_file(&Path::new("/").join(path))
                .filter(|_| is_unseen)
            {
                Some(text) => Ok(Box::new(Opened::Text(text))),
                None => Err(error),
            }
        })
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        self.describe(path, true)
    }

    fn symlink_metadata(&self, path: &Path) -> io::Result<Metadata> {
        self.describe(path, path.as_os_str().as_encoded_bytes().ends_with(b"/"))
    }

    fn canonical(&self, path: &Path) -> io::Result<PathBuf> {
        self.metadata(path).and_then(|_| self.resolve(path, true))
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<OsString>> {
        let directory = self.resolve(directory, true)?;
        match self.node(&directory) {
            Node::Stored => {
                let mut names = Linux.list(&self.on_host(&directory))?;
                names.retain(|name| self.node(&directory.join(name)) == Node::Stored);
                Ok(names)
            }
            Node::Directory => Ok(Vec::new()),
            _ => Err(Errno::ENOTDIR.into()),
        }
    }

    fn make_directory(&self, path: &Path) -> io::Result<()> {
        fs::create_dir(self.on_host(&self.prepare_change(path, false)?))
    }

    fn remove_directory(&self, path: &Path) -> io::Result<()> {
        self.remove(path, fs::remove_dir)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.remove(path, fs::remove_file)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let (from, to) = (self.prepare_removal(from)?, self.prepare_removal(to)?);
        let mut moves = Vec::new();
        let walked = (self as &dyn System).walk(&from, &mut |old, _| {
            let mut new = to.clone();
            new.extend(old.iter().skip(from.iter().count()));
            self.remember(old);
            self.remember(&new);
            moves.push((old.to_owned(), new));
            Ok(())
        });
        walked.map_err(|error| error.source)?;
        fs::rename(self.on_host(&from), self.on_host(&to))?;
        let files = &mut lock(&self.records).files;
        for (old, new) in moves {
            match files.remove(&old) {
                Some(attributes) => files.insert(new, attributes),
                None => files.remove(&new),
            };
        }
        Ok(())
    }

    fn symlink(&self, target: &Path, link: &Path) -> io::Result<()> {
        std::os::unix::fs::symlink(target, self.on_host(&self.prepare_change(link, false)?))
    }

    fn set_owner(&self, path: &Path, uid: Option<u32>, gid: Option<u32>) -> io::Result<()> {
        self.record(path, false, |attributes, kind| {
            attributes.uid = uid.or(attributes.uid);
            attributes.gid = gid.or(attributes.gid);
            if kind == Kind::File {
                // As the kernel does, which is why the order of a script's calls matters.
                attributes.mode = attributes.mode.map(|mode| mode & !0o6000);
                attributes.extended.remove(&b"security.capability"[..]);
            }
        })
    }

    fn set_mode(&self, path: &Path, mode: u32) -> io::Result<()> {
        self.record(path, true, |attributes, _| {
            attributes.mode = Some(mode & 0o7777);
        })
    }

    fn set_times(&self, path: &Path, seconds: u32) -> io::Result<()> {
        let path = self.resolve(path, true)?;
        let host = self.on_host(&path);
        if self.node(&path) != Node::Stored || !host.is_file() {
            return Ok(());
        }
        open_plain(&host, true)?.set_modified(UNIX_EPOCH + Duration::from_secs(seconds.into()))
    }

    fn attribute(&self, path: &Path, name: &CStr) -> io::Result<Option<Vec<u8>>> {
        self.describe(path, false)?;
        let mut attributes = self.attributes(&self.resolve(path, false)?);
        Ok(attributes.extended.remove(name.to_bytes()))
    }

    fn set_attribute(&self, path: &Path, name: &CStr, value: Option<&[u8]>) -> io::Result<()> {
        self.record(path, false, |attributes, _| {
            match value {
                Some(value) => attributes
                    .extended
                    .insert(name.to_bytes().into(), value.into()),
                None => attributes.extended.remove(name.to_bytes()),
            };
        })
    }

    fn sync_directory(&self, _path: &Path) -> io::Result<()> {
        Ok(())
    }

    fn sync_filesystem(&self, _directory: &Path) -> io::Result<()> {
        Ok(())
    }

    fn free_space(&self, path: &Path) -> io::Result<u64> {
        self.metadata(path)?;
        Linux.free_space(&self.settings.folder)
    }
}
