//! The zip, read by position from a file or through a block map. It is never mapped or loaded whole.

mod as_stored;
#[cfg(feature = "host")]
mod assembled;
mod block_map;
mod decoded;
mod directory;
mod error;
mod reader;
mod source;

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

#[cfg(feature = "host")]
pub(crate) use assembled::LooseFile;
pub use block_map::BlockMap;
pub(crate) use decoded::Decoded;
pub use error::Error;
pub use reader::{EntryReader, PositionedReader};

use crate::device::System;
use crate::support::parallel::{self, PIECE, Resources};
use crate::support::sorting;
use crate::support::text::{as_path, shown};
use source::Source;

pub type Result<T> = std::result::Result<T, Error>;

pub const SCRIPT_ENTRY: &str = "META-INF/com/google/android/updater-script";
pub const UPDATER_ENTRY: &str = "META-INF/com/google/android/update-binary";
/// In an AROMA package update-binary is the menus, which start this to run the script.
pub const AROMA_UPDATER_ENTRY: &str = "META-INF/com/google/android/update-binary-installer";
/// What recoveries and update clients read about a package.
pub const METADATA_ENTRY: &str = "META-INF/com/android/metadata";
/// Another updater, which answers the functions that we and `functions/` lack.
pub const VENDOR_UPDATER_ENTRY: &str = "META-INF/com/google/android/vendor-updater";
/// An entry in this folder defines a vendor function.
pub const FUNCTIONS_FOLDER: &str = "META-INF/com/google/android/functions/";

/// The most entries in one package.
pub const MAX_ENTRIES: usize = 500_000;
/// The most bytes in all of a package's entry names together.
pub const MAX_NAME_BYTES: usize = 64 << 20;
/// Over sideload, a larger entry is checked as it streams rather than in a pass of its own.
pub const SIDELOAD_CHECK_LIMIT: u64 = 256 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Stored,
    Deflated,
    Encrypted,
    /// The method's number in the zip format.
    Unsupported(u16),
}

#[derive(Debug)]
pub struct Entry {
    /// With forward slashes, and none at the start. A folder's name ends in one.
    pub name: Box<[u8]>,
    pub size: u64,
    pub compressed_size: u64,
    pub method: Method,
    /// Where the local header is. Reading entries in this order is one forward pass.
    pub offset: u64,
    crc: u32,
    is_symlink: bool,
    has_passed_check: AtomicBool,
}

impl Entry {
    pub fn is_folder(&self) -> bool {
        self.name.ends_with(b"/")
    }

    /// Whether the zip marks it as a symlink. Its contents are then the link's target.
    pub(crate) fn is_symlink(&self) -> bool {
        self.is_symlink
    }
}

pub struct Package {
    source: Source,
    /// Sorted by name.
    entries: Vec<Entry>,
    is_sideloaded: bool,
}

impl Package {
    /// Opens a zip, or with a leading `@` the zip that a block map describes.
    pub fn open(system: &dyn System, path: &Path) -> Result<Self> {
        let source = match path.as_os_str().as_bytes().strip_prefix(b"@") {
            Some(map) => Source::mapped(system, as_path(map))?,
            None => Source::file(system, path)?,
        };
        Ok(Self {
            entries: directory::read(&source, path)?,
            source,
            is_sideloaded: path.starts_with("/sideload"),
        })
    }

    /// Every entry, sorted by name.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// The entries whose names start with `prefix`.
    pub fn entries_under(&self, prefix: &[u8]) -> &[Entry] {
        let start = self.entries.partition_point(|entry| *entry.name < *prefix);
        let rest = &self.entries[start..];
        &rest[..rest.partition_point(|entry| entry.name.starts_with(prefix))]
    }

    /// Finds a file's entry. Backslashes and a leading `/` or `./` are taken as in entry names.
    pub fn entry(&self, name: &[u8]) -> Result<&Entry> {
        let wanted = normal_name(name);
        let first = self.entries_under(&wanted).first();
        let found = first.filter(|entry| *entry.name == *wanted && !entry.is_folder());
        found.ok_or_else(|| Error::NoEntry(shown(name)))
    }

    /// The script's entry, or the likeliest reason that there is none.
    pub fn script_entry(&self) -> Result<&Entry> {
        self.entry(SCRIPT_ENTRY.as_bytes())
            .map_err(|_| why_no_script(self.entries.iter().map(|entry| &*entry.name)))
    }

    /// Streams an entry. Its length and CRC are checked before the last bytes are given out.
    pub fn reader<'a>(&'a self, entry: &'a Entry) -> Result<EntryReader<'a>> {
        EntryReader::new(&self.source, entry)
    }

    /// Reads parts of an entry, cheaply when they come in ascending order.
    pub fn positioned_reader<'a>(&'a self, entry: &'a Entry) -> Result<PositionedReader<'a>> {
        self.reader(entry).map(PositionedReader::new)
    }

    /// Loads an entry of at most `limit` bytes.
    pub fn read(&self, entry: &Entry, limit: u64) -> Result<Vec<u8>> {
        if entry.size > limit {
            let (name, size) = (shown(&entry.name), entry.size);
            return Err(Error::TooLarge { name, size, limit });
        }
        let mut reader = self.reader(entry)?;
        let mut data = crate::support::memory::zeroed(entry.size)?;
        reader.fill(&mut data)?;
        reader.finish()?;
        Ok(data)
    }

    /// Reads an entry through to check its CRC, unless it has passed already.
    pub fn check(&self, entry: &Entry) -> Result<()> {
        if entry.has_passed_check.load(Relaxed) {
            return Ok(());
        }
        self.reader(entry)?.finish()
    }

    /// The files under a folder in the order of the zip, and the length of the folder's part of their names.
    pub(crate) fn files_under(&self, folder: &[u8]) -> (Vec<&Entry>, usize) {
        let prefix = normal_name(&[folder, b"/"].concat());
        let entries = self.entries_under(&prefix).iter();
        let mut files = Vec::from_iter(entries.filter(|entry| !entry.is_folder()));
        sorting::sort_by_key(&mut files, |entry| entry.offset);
        (files, prefix.len())
    }

    /// [`Self::check_before_writing`] for a folder as a whole, on all cores.
    pub(crate) fn check_folder_before_writing(
        &self,
        folder: &[u8],
        resources: Resources,
        progress: &mut dyn FnMut(u64, u64),
    ) -> Result<()> {
        let (mut files, _) = self.files_under(folder);
        let sizes = files.iter().map(|entry| entry.compressed_size);
        if !self.can_afford_second_pass(sizes.fold(0, u64::saturating_add)) {
            return Ok(());
        }
        files.retain(|entry| !entry.has_passed_check.load(Relaxed));
        // Most files are too small to hand over singly.
        let groups = files.chunks(16).map(|group| (PIECE as u64 / 4, group));
        let size = |files: &[&Entry]| files.iter().map(|it| it.size).fold(0, u64::saturating_add);
        let check = |group: &[&Entry]| {
            group
                .iter()
                .try_for_each(|entry| self.check(entry))
                .map(|()| size(group))
        };
        let (mut done, total) = (0u64, size(&files));
        parallel::ordered(resources, groups, check, |results| {
            for checked in results {
                done = done.saturating_add(checked?);
                progress(done, total);
            }
            Ok(())
        })
    }

    /// How often reading an entry has shown it to be damaged.
    pub(crate) fn damage_count(&self) -> usize {
        self.source.damage_count.load(Relaxed)
    }

    /// Whether this many bytes of the zip may be read once more, just to check them.
    pub fn can_afford_second_pass(&self, bytes: u64) -> bool {
        !self.is_sideloaded || bytes <= SIDELOAD_CHECK_LIMIT
    }

    /// The check before a partition is written: [`Self::check`], except where a second pass is costly.
    pub fn check_before_writing(&self, entry: &Entry) -> Result<()> {
        self.check_showing(entry, &mut |_, _| {})
    }

    /// The same, which tells `progress` the bytes done and their total.
    pub(crate) fn check_showing(
        &self,
        entry: &Entry,
        progress: &mut dyn FnMut(u64, u64),
    ) -> Result<()> {
        if !self.can_afford_second_pass(entry.compressed_size) {
            log::info!("{} will be checked as it streams", shown(&entry.name));
            return self.reader(entry).map(drop);
        }
        if entry.has_passed_check.load(Relaxed) {
            return Ok(());
        }
        let mut reader = self.reader(entry)?;
        for done in (0..entry.size).step_by(PIECE) {
            reader.skip_to(done)?;
            progress(done, entry.size);
        }
        reader.finish()
    }
}

/// The likeliest reason that a package with these entries has no script.
pub fn why_no_script<'a>(mut names: impl Iterator<Item = &'a [u8]> + Clone) -> Error {
    let script = SCRIPT_ENTRY.as_bytes();
    if let Some(folder) = names.clone().find_map(|name| name.strip_suffix(script)) {
        return Error::WrappingFolder(shown(folder));
    }
    if names.clone().any(|name| name == b"payload.bin") {
        return Error::AbPackage;
    }
    let starts_alike = |name: &&[u8]| {
        let head = name.get(..script.len());
        head.is_some_and(|head| head.eq_ignore_ascii_case(script))
    };
    match names.find(starts_alike) {
        Some(name) => Error::MisnamedScript(shown(name)),
        None => Error::NoScript,
    }
}

/// An entry name as the package knows it, whichever system made the zip.
pub fn normal_name(name: &[u8]) -> Vec<u8> {
    let is_separator = |byte: &u8| matches!(byte, b'/' | b'\\');
    let parts = name
        .split(is_separator)
        .filter(|part| !matches!(*part, b"" | b"."));
    let mut normal = parts.collect::<Vec<_>>().join(&b'/');
    if name.last().is_some_and(is_separator) && !normal.is_empty() {
        normal.push(b'/');
    }
    normal
}
