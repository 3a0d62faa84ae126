//! Writing the zip. The same entries give the same bytes, and the zip appears whole or not at all.

use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::io::{BufWriter, Read, Write};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use indicatif::ProgressBar;
use tempfile::NamedTempFile;
use zip::write::FileOptions;
use zip::{CompressionMethod, DateTime, ZipWriter};

use super::existing::Member;
use crate::device::parent_of;
use crate::host::image::Image;
use crate::host::input::listing::UNFINISHED_PREFIX;
use crate::host::temporary::Temporary;
use crate::host::terminal::progress_bar;
use crate::support::text::{shown, shown_path};

const STEP: u64 = 1 << 20;

/// By name.
pub type Entries = BTreeMap<Vec<u8>, Entry>;

pub struct Entry {
    pub content: Content,
    pub size: u64,
    pub is_executable: bool,
    /// Whether to leave it uncompressed, whatever its name.
    pub is_stored: bool,
}

pub enum Content {
    Bytes(Vec<u8>),
    /// Opened only when its turn comes, since a folder may have more files than can be open.
    Path(PathBuf),
    Scratch(File),
    Image(Image),
    Zipped(Member),
}

impl Entry {
    pub fn new(content: Content, size: u64) -> Self {
        Self {
            content,
            size,
            is_executable: false,
            is_stored: false,
        }
    }

    pub fn bytes(bytes: impl Into<Vec<u8>>) -> Self {
        let bytes = bytes.into();
        let size = bytes.len() as u64;
        Self::new(Content::Bytes(bytes), size)
    }

    pub fn program(bytes: Vec<u8>) -> Self {
        Self {
            is_executable: true,
            ..Self::bytes(bytes)
        }
    }

    pub fn zipped(member: Member) -> (Vec<u8>, Self) {
        let (name, size) = (member.entry().name.to_vec(), member.entry().size);
        (name, Self::new(Content::Zipped(member), size))
    }

    /// Loads it, if it has at most `limit` bytes.
    pub fn read(&self, name: &[u8], limit: usize) -> Result<Vec<u8>> {
        let (name, size) = (shown(name), self.size);
        ensure!(
            size <= limit as u64,
            "{name} has {size} bytes; the limit is {limit}"
        );
        let mut bytes = Vec::new();
        self.copy_to(&mut bytes, &ProgressBar::hidden())
            .with_context(|| format!("cannot read {name}"))?;
        Ok(bytes)
    }

    pub fn scratch(file: File) -> Result<Self> {
        let size = file.metadata()?.len();
        Ok(Self::new(Content::Scratch(file), size))
    }

    fn copy_to(&self, out: &mut dyn Write, bar: &ProgressBar) -> Result<()> {
        let mut copy = |read_at: &dyn Fn(&mut [u8], u64) -> Result<()>| {
            let mut buffer = vec![0; self.size.min(STEP) as usize];
            for offset in (0..self.size).step_by(STEP as usize) {
                let piece = &mut buffer[..(self.size - offset).min(STEP) as usize];
                read_at(piece, offset)?;
                out.write_all(piece)?;
                bar.inc(piece.len() as u64);
            }
            Ok(())
        };
        match &self.content {
            Content::Bytes(bytes) => Ok(out.write_all(bytes)?),
            Content::Zipped(member) => member.unpack_to(out),
            Content::Image(image) => copy(&|piece, at| Ok(image.read_at(piece, at)?)),
            Content::Scratch(file) => copy(&|piece, at| Ok(file.read_exact_at(piece, at)?)),
            Content::Path(path) => {
                let file = File::open(path)?;
                copy(&|piece, at| Ok(file.read_exact_at(piece, at)?))?;
                let is_same = file.metadata()?.len() == self.size;
                ensure!(is_same, "it changed while it was being read");
                Ok(())
            }
        }
    }

    fn options<'a>(&self, name: &'a [u8]) -> FileOptions<'static, 'a, ()> {
        // Stock reads patches in place, and the other two are compressed already.
        let endings = ["patch.dat", ".br", ".xz", "/"];
        let is_stored = self.is_stored || endings.iter().any(|end| name.ends_with(end.as_bytes()));
        let (method, worst_size) = if is_stored || self.size == 0 {
            (CompressionMethod::Stored, self.size)
        } else {
            (CompressionMethod::Deflated, self.size + self.size / 1000)
        };
        FileOptions::default()
            .name(name)
            .compression_method(method)
            .last_modified_time(DateTime::from_date_and_time(2009, 1, 1, 0, 0, 0).expect("a date"))
            .unix_permissions(if self.is_executable { 0o755 } else { 0o644 })
            .large_file(worst_size >= u32::MAX.into())
    }
}

/// Where the zip goes.
pub struct Destination(PathBuf);

impl Destination {
    /// Refuses to replace anything but a zip, so that a slip cannot cost an image or a key.
    pub fn new(path: &Path) -> Result<Self> {
        let failed = || format!("cannot write {}", shown_path(path));
        let Ok(existing) = fs::canonicalize(path) else {
            let folder = fs::canonicalize(parent_of(path)).with_context(failed)?;
            return Ok(Self(folder.join(path.file_name().with_context(failed)?)));
        };
        ensure!(existing.is_file(), "{}: it is not a file", failed());
        let mut start = Vec::new();
        let read = File::open(&existing).and_then(|file| file.take(2).read_to_end(&mut start));
        read.with_context(failed)?;
        if !b"PK".starts_with(&start) {
            bail!("{}: it exists and is not a zip", failed());
        }
        Ok(Self(existing))
    }

    /// Absolute, and without symlinks.
    pub fn path(&self) -> &Path {
        &self.0
    }

    fn failed(&self) -> String {
        format!("cannot write {}", shown_path(&self.0))
    }

    /// A nameless file beside the zip. The system's temporary folder is often memory.
    pub fn scratch(&self) -> Result<File> {
        tempfile::tempfile_in(parent_of(&self.0)).with_context(|| self.failed())
    }

    /// Writes the zip under a temporary name. Dropping the result deletes it.
    pub fn write(&self, entries: &Entries) -> Result<Temporary<NamedTempFile>> {
        let file = Temporary::new(|| {
            tempfile::Builder::new()
                .prefix(UNFINISHED_PREFIX)
                .permissions(Permissions::from_mode(0o666))
                .tempfile_in(parent_of(&self.0))
        });
        let file = file.with_context(|| self.failed())?;
        let bar = progress_bar(
            "Zipping",
            entries
                .values()
                .fold(0, |sum, entry| entry.size.saturating_add(sum)),
        );
        let mut zip = ZipWriter::new(BufWriter::new(file.as_file()));
        for (name, entry) in entries {
            add(&mut zip, name, entry, &bar).with_context(|| match &entry.content {
                Content::Path(path) => format!("cannot pack {}", shown_path(path)),
                _ => format!("cannot pack {}", shown(name)),
            })?;
        }
        let finished = zip.finish().and_then(|mut out| Ok(out.flush()?));
        finished.with_context(|| self.failed())?;
        Ok(file)
    }

    /// Gives the zip its name, and returns its size.
    pub fn publish(&self, zip: Temporary<NamedTempFile>) -> Result<u64> {
        let publish = || {
            zip.as_file().sync_all()?;
            let file = zip.finish(|zip| zip.persist(&self.0).map_err(|error| error.error))?;
            anyhow::Ok(file.metadata()?.len())
        };
        publish().with_context(|| self.failed())
    }
}

fn add(
    zip: &mut ZipWriter<BufWriter<&File>>,
    name: &[u8],
    entry: &Entry,
    bar: &ProgressBar,
) -> Result<()> {
    if let Content::Zipped(member) = &entry.content
        && (member.is_stored() || !entry.is_stored)
    {
        bar.inc(entry.size);
        return member.copy_to(zip, name);
    }
    match str::from_utf8(name) {
        Ok(folder) if folder.ends_with('/') => zip.add_directory(folder, entry.options(name))?,
        _ => {
            zip.start_file_with_options(entry.options(name))?;
            entry.copy_to(zip, bar)?;
        }
    }
    Ok(())
}
