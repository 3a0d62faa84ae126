//! Writing a stream of known size to a file or a partition.

use std::ffi::OsStr;
use std::io::{self, Read};
use std::path::Path;

use super::location::capacity;
use super::{Error, Location, Result, flash};
use crate::android::partition_names::window_at;
use crate::device::read_back::{Cached, CheckedWriter, write_checked};
use crate::device::{Access, Context, File, Kind, System, parent_of};
use crate::support::digest::{Hasher, Sha1};
use crate::support::parallel::{self, Resources};
use crate::support::text::shown_path;

/// The folders of `/dev` that hold partitions. Installers use others as scratch space.
const DEVICE_FOLDERS: [&str; 5] = ["block", "disk", "mapper", "mtd", "ubi"];
/// Beside names with an extension, what installers put directly in `/dev`.
const SCRATCH_PROGRAMS: [&str; 3] = ["busybox", "toolbox", "toybox"];

/// Whether a path lies where partitions do, so that a file there could be mistaken for one.
pub fn is_device_path(system: &dyn System, path: &Path) -> bool {
    // The nearest ancestor that exists says where the path really leads.
    let resolved = parent_of(path).ancestors().find_map(|ancestor| {
        let rest = path.strip_prefix(ancestor).ok()?;
        Some(system.canonical(ancestor).ok()?.join(rest))
    });
    is_among_devices(&resolved.unwrap_or_else(|| path.to_owned()))
}

/// [`is_device_path`] for a path without links.
pub(crate) fn is_among_devices(resolved: &Path) -> bool {
    let Ok(inside) = resolved.strip_prefix("/dev") else {
        return false;
    };
    let is_among = |name: &OsStr, names: &[&str]| names.iter().any(|known| name == *known);
    match inside.iter().collect::<Vec<_>>()[..] {
        [] => true,
        [name] => inside.extension().is_none() && !is_among(name, &SCRATCH_PROGRAMS),
        [folder, ..] => {
            is_among(folder, &DEVICE_FOLDERS)
                || inside
                    .iter()
                    .any(|part| is_among(part, &["..", "by-name", "by-num"]))
        }
    }
}

/// Whether what is at a path has a fixed size, and is written in place.
pub(crate) fn is_partition(system: &dyn System, path: &Path) -> bool {
    match system.kind(path) {
        Some(Kind::BlockDevice) => true,
        Some(Kind::File) => is_device_path(system, path),
        Some(Kind::Other) => window_at(system, path).is_some(),
        _ => false,
    }
}

/// Refuses to let a new file stand where a partition was meant.
pub fn refuse_device_path(system: &dyn System, path: &Path) -> Result<()> {
    if is_device_path(system, path) {
        return Err(Error::NoPartition(shown_path(path)));
    }
    Ok(())
}

/// An open destination.
pub struct Output<'a> {
    system: &'a dyn System,
    pub file: File,
    pub is_partition: bool,
    /// Whether opening it made a new file.
    pub is_new: bool,
    /// The block device in whose cache the writes wait, if that is another than `file`.
    backing: Option<File>,
}

impl<'a> Output<'a> {
    /// Opens a device in place, or a file from empty. `check` runs before anything is lost.
    pub fn open(
        system: &'a dyn System,
        path: &Path,
        size: u64,
        check: impl FnOnce() -> Result<()>,
    ) -> Result<Self> {
        let kind = system.kind(path);
        if kind.is_some() && is_partition(system, path) {
            let output = Self::partition(system, path, size)?;
            return check().map(|()| output);
        }
        if kind.is_some() {
            check()?;
        } else {
            refuse_device_path(system, path)?;
        }
        let is_dangling = kind.is_none() && system.symlink_metadata(path).is_ok();
        let file = system.open(path, Access::Create)?;
        if is_dangling {
            // Only creating the file shows where the link leads.
            let real = system.canonical(path).context("find", path)?;
            system.remove_if_present(&real)?;
            return Self::open(system, &real, size, (&|| Ok(())) as &dyn Fn() -> Result<()>);
        }
        Ok(Self {
            system,
            file,
            is_partition: false,
            is_new: kind.is_none(),
            backing: None,
        })
    }

    /// Opens what must exist already, and have room for `size` bytes.
    pub fn partition(system: &'a dyn System, path: &Path, size: u64) -> Result<Self> {
        let file = system.open(path, Access::Update)?;
        check_capacity(system, &file, size)?;
        Ok(Self {
            system,
            file,
            is_partition: true,
            is_new: false,
            backing: open_backing(system, path)?,
        })
    }

    /// Writes `size` bytes from the start, leaving the last sync to the caller. A failure leaves no half of a new file.
    ///
    /// A partition is read back from its medium.
    pub fn write(
        &self,
        input: &mut (dyn Read + Send),
        size: u64,
        resources: Resources,
    ) -> Result<()> {
        match self.backing {
            Some(_) => self.write_and_compare(shown_path(self.file.path()), input, size, resources),
            None => self.copy(input, size, resources).map(drop),
        }
    }

    /// Returns whether what it wrote has been read back.
    fn copy(&self, input: &mut (dyn Read + Send), size: u64, resources: Resources) -> Result<bool> {
        let copy = |mut output: CheckedWriter<'_>| {
            parallel::read_ahead(resources, input, size, |next_piece| {
                let (mut piece, mut offset) = (Vec::new(), 0);
                while offset < size {
                    next_piece(&mut piece).map_err(Error::Input)?;
                    if piece.is_empty() {
                        return Err(Error::Input(io::ErrorKind::UnexpectedEof.into()));
                    }
                    output.write_at(&piece, offset)?;
                    offset += piece.len() as u64;
                }
                Ok(output.reads_back())
            })
        };
        let written = write_checked(&self.file, resources, size, Cached::Release, copy);
        written.map_err(|error| self.clean_up(error, size))
    }

    /// Syncs too. What cannot be read back behind the writing, such as a character device, is read afterwards.
    fn write_and_compare(
        &self,
        name: String,
        input: &mut (dyn Read + Send),
        size: u64,
        resources: Resources,
    ) -> Result<()> {
        let mut input = Hashing {
            input: input.take(size),
            hasher: Hasher::default(),
        };
        let loss = match self.copy(&mut input, size, resources) {
            Ok(true) => return Ok(()),
            Ok(false) => None,
            Err(Error::Device(error)) if error.is_dropped_write() => Some(error),
            Err(error) => return Err(error),
        };
        // The error names the whole image's hash, though a loss ends the writing early.
        io::copy(&mut input, &mut io::sink()).map_err(Error::Input)?;
        self.sync()?;
        self.backing
            .as_ref()
            .unwrap_or(&self.file)
            .forget_cached()?;
        let (expected, found) = (input.hasher.finish(), hash_start(&self.file, size)?);
        if found != expected {
            return Err(Error::ReadBack {
                name,
                expected,
                found,
            });
        }
        loss.map_or(Ok(()), |error| Err(error.into()))
    }

    fn clean_up(&self, error: Error, needed: u64) -> Error {
        let path = self.file.path();
        // While the file is open, what it took is not yet counted as free.
        let taken = self.file.size().unwrap_or(0);
        if self.is_new {
            let _ = self.system.remove_file(path);
        }
        match error {
            Error::Device(source) if source.source.kind() == io::ErrorKind::StorageFull => {
                let available = self.system.free_space(parent_of(path)).unwrap_or(0) + taken;
                Error::Full {
                    source,
                    needed,
                    available,
                }
            }
            error => error,
        }
    }

    /// Makes the data, and a new file's name, durable.
    pub fn sync(&self) -> Result<()> {
        self.file.sync()?;
        self.backing.iter().try_for_each(File::sync)?;
        if self.is_new {
            self.system.sync_parent(self.file.path())?;
        }
        Ok(())
    }
}

fn open_backing(system: &dyn System, path: &Path) -> Result<Option<File>> {
    let backing = window_at(system, path).map(|window| window.backing);
    let backing = backing.filter(|node| system.kind(node) == Some(Kind::BlockDevice));
    Ok(backing
        .map(|node| system.open(node, Access::Read))
        .transpose()?)
}

/// Makes durable what another run wrote to a partition.
pub(super) fn sync_partition(system: &dyn System, path: &Path) -> Result<()> {
    system.open(path, Access::Read)?.sync()?;
    Ok(open_backing(system, path)?
        .iter()
        .try_for_each(File::sync)?)
}

struct Hashing<'a> {
    input: io::Take<&'a mut (dyn Read + Send)>,
    hasher: Hasher,
}

impl Read for Hashing<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        self.hasher.add(&buffer[..count]);
        Ok(count)
    }
}

/// An empty image is what a failed repack of a boot image leaves. On MTD it would erase the partition.
pub(crate) fn refuse_empty(location: &Location, size: u64) -> Result<()> {
    match size {
        0 => Err(Error::Input(io::Error::other(format!(
            "the image for {location} is empty"
        )))),
        _ => Ok(()),
    }
}

/// Checks that a partition is there, and has room for `size` bytes.
pub(crate) fn check_fits(system: &dyn System, location: &Location, size: u64) -> Result<()> {
    match location {
        Location::Flash(name) => flash::Partition::open(system, name)?.check_room(size),
        Location::Device(path) | Location::File(path) => {
            check_capacity(system, &system.open(path, Access::Read)?, size)
        }
    }
}

fn check_capacity(system: &dyn System, file: &File, size: u64) -> Result<()> {
    match capacity(system, file)?.filter(|&room| size > room) {
        Some(available) => Err(Error::DoesNotFit {
            partition: shown_path(file.path()),
            needed: size,
            available,
        }),
        None => Ok(()),
    }
}

/// Writes an image to a partition, syncs it, and reads it back from the medium.
pub fn write_partition(
    system: &dyn System,
    location: &Location,
    input: &mut (dyn Read + Send),
    size: u64,
    resources: Resources,
) -> Result<()> {
    let output = match location {
        Location::Flash(name) => return flash::Partition::open(system, name)?.write(input, size),
        Location::Device(path) | Location::File(path) => Output::partition(system, path, size)?,
    };
    output.write_and_compare(location.to_string(), input, size, resources)
}

fn hash_start(file: &File, size: u64) -> Result<Sha1> {
    let (mut hasher, mut buffer) = (Hasher::default(), vec![0; 256 << 10]);
    for offset in (0..size).step_by(buffer.len()) {
        let count = (size - offset).min(buffer.len() as u64) as usize;
        file.read_at(&mut buffer[..count], offset)?;
        hasher.add(&buffer[..count]);
    }
    Ok(hasher.finish())
}
