//! The raw data behind a name in a script, where the package has it split or encoded.

use std::cell::Cell;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::decode::{Stream, decompressed};
use crate::android::image_form::ImageForm;
use crate::device::{self, Access, Linux, System};
use crate::host::image::{Image, chunk_name};
use crate::host::input::{self, encryption};
use crate::host::simulation::copy_with_holes;
use crate::host::terminal::progress_bar;
use crate::package::{Entry, Package, normal_name};
use crate::support::compression;
use crate::support::parallel::PIECE;
use crate::support::text::{decimal, shown};

/// What a compressed copy has after the name of what it holds.
pub const ENDINGS: [&str; 6] = [".br", ".xz", ".zst", ".zstd", ".lz4", ".gz"];
/// A file can be made to decode to itself.
const MAX_LAYERS: usize = 4;

/// Writes the raw data to files in a scratch folder.
pub struct Unwrapper<'a> {
    folder: &'a Path,
    count: Cell<usize>,
}

/// A file in the scratch folder, and what it was wrapped in.
pub struct Unwrapped {
    pub path: PathBuf,
    /// Such as "compressed with zstd", from the outside in. An entry that was only copied has none.
    pub wrappings: Vec<String>,
    pub is_sparse: bool,
}

/// A sparse file: its number, its entry's name, and where it is in the scratch folder.
pub type Layer = (u32, String, PathBuf);

/// The entries under `prefix` that have only a number after it, in order.
fn numbered<'p>(package: &'p Package, prefix: &[u8]) -> Vec<(u64, &'p Entry)> {
    let number = |entry: &'p Entry| Some((decimal(&entry.name[prefix.len()..])?, entry));
    let mut found = Vec::from_iter(package.entries_under(prefix).iter().filter_map(number));
    found.sort_by_key(|&(number, _)| number);
    found
}

fn spellings(name: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let name = normal_name(name);
    [""].into_iter()
        .chain(ENDINGS)
        .map(move |ending| [&name, ending.as_bytes()].concat())
}

fn refuse_encrypted(name: &[u8], start: &[u8]) -> Result<()> {
    encryption(start).map_or(Ok(()), |form| bail!("{} is {form}", shown(name)))
}

/// Fails if the package has the entry, and `problem` finds one in its first bytes.
pub fn refuse(
    package: &Package,
    name: &[u8],
    problem: fn(&[u8]) -> Option<&'static str>,
) -> Result<()> {
    let start = package.entry(name).map(|entry| input::head(package, entry));
    problem(&start.unwrap_or_default()).map_or(Ok(()), |form| bail!("{} is {form}", shown(name)))
}

/// The entries that hold an image: itself, a compressed copy, or its numbered sparse chunks.
pub fn image_entries<'p>(package: &'p Package, name: &[u8]) -> Vec<(u32, &'p Entry)> {
    if let Some(whole) = spellings(name).find_map(|name| package.entry(&name).ok()) {
        return vec![(0, whole)];
    }
    let name = normal_name(name);
    let is_sparse = |entry| ImageForm::of(&input::head(package, entry)) == Some(ImageForm::Sparse);
    let chunk = |entry: &'p Entry| {
        let named = chunk_name(&entry.name).filter(|&(image, _)| image == name);
        let plain = || {
            decimal(entry.name[name.len()..].strip_prefix(b".")?)?
                .try_into()
                .ok()
        };
        let number = named.map(|(_, number)| number);
        Some((
            number.or_else(|| plain().filter(|_| is_sparse(entry)))?,
            entry,
        ))
    };
    package
        .entries_under(&name)
        .iter()
        .filter_map(chunk)
        .collect()
}

impl<'a> Unwrapper<'a> {
    pub fn new(folder: &'a Path) -> Self {
        Self {
            folder,
            count: Cell::new(0),
        }
    }

    /// New data of `needed` bytes. None if it is absent, or the updater reads it as it is.
    pub fn new_data(
        &self,
        package: &Package,
        name: &[u8],
        needed: u64,
    ) -> Result<Option<Unwrapped>> {
        for spelling in spellings(name) {
            let mut parts = numbered(package, &[&spelling[..], b"."].concat());
            if let Ok(whole) = package.entry(&spelling) {
                // The first part may have no number.
                if parts.first().is_none_or(|&(number, _)| number != 1) || whole.size == needed {
                    parts.clear();
                }
                parts.insert(0, (0, whole));
            }
            let Some(&(first_number, first)) = parts.first() else {
                continue;
            };
            for (&(number, part), expected) in parts.iter().zip(first_number.min(1)..) {
                ensure!(
                    number == expected,
                    "part {expected} is missing before {}",
                    shown(&part.name)
                );
            }
            let start = input::head(package, first);
            refuse_encrypted(&first.name, &start)?;
            let entries = Vec::from_iter(parts.iter().map(|&(_, entry)| entry));
            // Raw data may begin like anything, but then it has the size that the list needs.
            let size = entries
                .iter()
                .fold(0, |sum, it| it.size.saturating_add(sum));
            let form = ImageForm::of(&start).filter(|&form| form != ImageForm::Sparse);
            let is_packed = form.is_some() && size != needed && !compression::is_encoded(&spelling);
            if entries.len() == 1 && *first.name == *normal_name(name) && !is_packed {
                return Ok(None);
            }
            // The updater itself decodes what the script's own name says.
            let is_decoded_later = compression::is_encoded(name);
            let (ending, limit) = if is_decoded_later {
                (&b""[..], u64::MAX)
            } else {
                (&spelling[..], needed)
            };
            return self
                .write(package, ending, &entries, is_packed.into(), limit)
                .map(Some);
        }
        Ok(None)
    }

    /// An image, which may still be sparse.
    pub fn image(&self, package: &Package, entry: &Entry) -> Result<Unwrapped> {
        let start = input::head(package, entry);
        let is_kept =
            ImageForm::of(&start).is_some_and(|form| is_ramdisk(package, entry, form, &start));
        let (name, layers) = if is_kept {
            (&b""[..], 0)
        } else {
            (&*entry.name, MAX_LAYERS)
        };
        self.write(package, name, &[entry], layers, u64::MAX)
    }

    /// Lays numbered sparse files over each other, and deletes them.
    pub fn expanded(&self, chunks: Vec<Layer>) -> Result<PathBuf> {
        let system: &dyn System = &Linux;
        let mut files = Vec::new();
        for (number, name, path) in chunks {
            let storage = system.open_storage(&path, Access::Read)?;
            fs::remove_file(path)?;
            files.push((number, device::File::new(name, storage)));
        }
        let image = Image::from_chunks(files)?;
        let (path, file) = self.create()?;
        let copied = copy_with_holes(&image, &file);
        copied.with_context(|| format!("cannot expand {}", image.path().display()))?;
        Ok(path)
    }

    fn create(&self) -> Result<(PathBuf, File)> {
        let path = self.folder.join(format!(
            ".unwrapped-{}",
            self.count.replace(self.count.get() + 1)
        ));
        let file = File::create(&path).context("cannot write to the output folder")?;
        Ok((path, file))
    }

    /// Joins the parts, takes off up to `layers` of compression, and keeps at most `limit` bytes.
    /// Only its name shows that data is in brotli, so `ending` is decoded first.
    fn write(
        &self,
        package: &Package,
        ending: &[u8],
        parts: &[&Entry],
        layers: usize,
        limit: u64,
    ) -> Result<Unwrapped> {
        let name = &*parts[0].name;
        let size = parts.iter().fold(0, |sum, it| it.size.saturating_add(sum));
        let bar = progress_bar(shown(name), size);
        let joined = Joined {
            package,
            rest: parts,
            reader: None,
        };
        let mut stream = compression::by_name(ending, bar.wrap_read(joined));
        let mut wrappings =
            Vec::from_iter((parts.len() > 1).then(|| format!("in {} parts", parts.len())));
        wrappings.extend(compression::is_encoded(ending).then(|| "compressed".to_owned()));
        let failed = |error| anyhow!("cannot extract {}: {}", shown(name), device::reason(&error));
        let mut is_sparse = false;
        for _ in 0..layers {
            let mut start = Vec::new();
            stream
                .by_ref()
                .take(16)
                .read_to_end(&mut start)
                .map_err(failed)?;
            refuse_encrypted(name, &start)?;
            stream = Box::new(io::Cursor::new(start.clone()).chain(stream));
            let Some(form) = ImageForm::of(&start) else {
                break;
            };
            wrappings.push(form.to_string());
            stream = decompressed(form, &start, stream);
            is_sparse = form == ImageForm::Sparse;
            if is_sparse {
                break;
            }
        }
        let (path, file) = self.create()?;
        write_with_holes(&mut stream.take(limit), &file).map_err(failed)?;
        Ok(Unwrapped {
            path,
            wrappings,
            is_sparse,
        })
    }
}

/// A partition that holds a ramdisk holds it compressed.
fn is_ramdisk(package: &Package, entry: &Entry, form: ImageForm, start: &[u8]) -> bool {
    let mut mark = [0; 5];
    package.reader(entry).is_ok_and(|reader| {
        let read = decompressed(form, start, Box::new(reader)).read_exact(&mut mark);
        read.is_ok() && mark == *b"07070"
    })
}

fn write_with_holes(stream: &mut impl Read, file: &File) -> io::Result<()> {
    let (mut piece, mut offset) = (Vec::with_capacity(PIECE), 0);
    while stream.take(PIECE as u64).read_to_end(&mut piece)? > 0 {
        if piece.iter().any(|&byte| byte != 0) {
            file.write_all_at(&piece, offset)?;
        }
        offset += piece.len() as u64;
        piece.clear();
    }
    file.set_len(offset)
}

/// Entries, one after another.
struct Joined<'p> {
    package: &'p Package,
    rest: &'p [&'p Entry],
    reader: Option<Stream<'p>>,
}

impl Read for Joined<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.reader.as_mut().map_or(Ok(0), |it| it.read(buffer))?;
            let Some((next, rest)) = self
                .rest
                .split_first()
                .filter(|_| count == 0 && !buffer.is_empty())
            else {
                return Ok(count);
            };
            self.reader = Some(Box::new(
                self.package.reader(next).map_err(io::Error::other)?,
            ));
            self.rest = rest;
        }
    }
}
