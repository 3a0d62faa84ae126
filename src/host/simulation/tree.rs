//! Finding a script's path in the folder, as a kernel would if the folder were its root.

use std::ffi::OsString;
use std::fs;
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::libc;

use super::nodes::{Node, node, possible_partition};
use super::{FILES, Simulation, image_in};
use crate::device::parent_of;
use crate::host::temporary::Temporary;
use crate::support::parallel::lock;
use crate::support::text::shown_path;

/// Linux's own limits.
const MAX_LINKS: usize = 40;
const MAX_PATH: usize = 4096;

/// On a phone these are empty directories in RAM until a partition is mounted on them.
const MOUNT_POINTS: [&str; 4] = ["/system", "/system_root", "/vendor", "/product"];

/// Whether a path is one of the kernel's settings, which the folder need not have.
pub fn is_kernel_setting(path: &Path) -> bool {
    path.starts_with("/sys") || path.starts_with("/proc")
}

impl Simulation {
    /// Where a resolved path is on the PC.
    pub(super) fn on_host(&self, resolved: &Path) -> PathBuf {
        let relative = resolved.strip_prefix("/").unwrap_or(resolved);
        self.settings.folder.join(FILES).join(relative)
    }

    /// A name in `/dev` is a partition, unless the script extracts a folder there.
    pub(super) fn node(&self, resolved: &Path) -> Node {
        if self.settings.survey.scratch_folders.contains(resolved) {
            return Node::Stored;
        }
        match node(resolved) {
            // An `edify-device 1` folder may hold /dev/boot.img as the image boot.img.img.
            Node::Stored => possible_partition(resolved)
                .filter(|name| image_in(&self.settings.folder, name).is_some())
                .map_or(Node::Stored, Node::Partition),
            other => other,
        }
    }

    /// An absolute path with no `..`, and no link but perhaps its last part, which need not exist.
    pub(super) fn resolve(&self, path: &Path, follows_last: bool) -> io::Result<PathBuf> {
        let parts = |path: &Path| -> Vec<OsString> { path.iter().rev().map(Into::into).collect() };
        let bytes = path.as_os_str().as_encoded_bytes();
        match bytes.len() {
            0 => return Err(Errno::ENOENT.into()),
            MAX_PATH.. => return Err(Errno::ENAMETOOLONG.into()),
            _ => {}
        }
        let (mut resolved, mut pending, mut links) = (PathBuf::from("/"), parts(path), 0);
        while let Some(part) = pending.pop() {
            match part.as_encoded_bytes() {
                b"." => continue,
                b".." => {
                    resolved.pop();
                    continue;
                }
                _ => resolved.push(part),
            }
            let is_last = pending.is_empty();
            match self.node(&resolved) {
                Node::Stored => {}
                Node::Partition(_) if !is_last && parent_of(&resolved) == Path::new("/dev") => {
                    return Err(Errno::ENOENT.into());
                }
                _ if is_last || resolved.starts_with("/dev") => continue,
                _ => return Err(Errno::ENOTDIR.into()),
            }
            match fs::symlink_metadata(self.on_host(&resolved)) {
                Ok(found) if found.is_symlink() && (follows_last || !is_last) => {
                    links += 1;
                    if links > MAX_LINKS {
                        return Err(Errno::ELOOP.into());
                    }
                    pending.extend(parts(&fs::read_link(self.on_host(&resolved))?));
                    resolved.pop();
                }
                Ok(found) if !found.is_dir() && !is_last => return Err(Errno::ENOTDIR.into()),
                Ok(_) => {}
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                Err(_) if is_last || is_kernel_setting(&resolved) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(resolved)
    }

    /// Resolves a path that is about to change, and remembers how it was.
    pub(super) fn prepare_change(&self, path: &Path, follows_last: bool) -> io::Result<PathBuf> {
        let resolved = self.resolve(path, follows_last)?;
        if self.node(&resolved) != Node::Stored {
            return Err(Errno::EPERM.into());
        }
        self.check_mount(&resolved)?;
        self.remember(&resolved);
        Ok(resolved)
    }

    fn check_mount(&self, path: &Path) -> io::Result<()> {
        let events = lock(&self.events);
        if events.has_skipped_program {
            return Ok(());
        }
        let mounts = events.mounts.iter();
        let holders = mounts.filter(|mounted| path.starts_with(&mounted.point));
        let holder = holders.max_by_key(|mounted| &mounted.point).cloned();
        drop(events);
        let point = MOUNT_POINTS
            .iter()
            .find(|point| parent_of(path).starts_with(point));
        match (holder, point) {
            (Some(mounted), _) if mounted.read_only => return Err(Errno::EROFS.into()),
            (None, Some(point)) => self.pretend(format!(
                "that {} was mounted when files in it changed: the script had not mounted it",
                shown_path(point)
            )),
            _ => {}
        }
        Ok(())
    }
}

/// Opens a plain file, and never a link, a device or a pipe.
pub fn open_plain(path: &Path, is_for_writing: bool) -> io::Result<fs::File> {
    let found = fs::symlink_metadata(path)?;
    if found.is_dir() {
        return Err(Errno::EISDIR.into());
    }
    if !found.is_file() {
        let problem = format!(
            "{} is a link or a device, which could lead out of the folder",
            shown_path(path)
        );
        return Err(io::Error::other(problem));
    }
    let mut options = fs::OpenOptions::new();
    options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    if is_for_writing && found.nlink() > 1 {
        // Its other name may lie outside the folder.
        let mut shared = options.read(true).open(path)?;
        return replace_file(path, |mut copy| io::copy(&mut shared, &mut copy).map(drop));
    }
    options.read(true).write(is_for_writing).open(path)
}

/// Puts a new file in place of `path` once `fill` has succeeded.
pub fn replace_file(
    path: &Path,
    fill: impl FnOnce(&fs::File) -> io::Result<()>,
) -> io::Result<fs::File> {
    let old = fs::symlink_metadata(path)
        .ok()
        .filter(fs::Metadata::is_file);
    let mode = old.map_or(0o644, |old| old.mode() & 0o777 | 0o600);
    let draft = Temporary::new(|| {
        tempfile::Builder::new()
            .prefix(".edify-")
            .permissions(fs::Permissions::from_mode(mode))
            .tempfile_in(parent_of(path))
    })?;
    fill(draft.as_file())?;
    draft.finish(|draft| Ok(draft.persist(path)?))
}
