//! The one way in for every command: a zip or an unpacked folder, as a package.

mod kind;
pub mod listing;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use indicatif::ProgressBar;

pub use kind::{Kind, encryption, foreign_form, is_edify_script, misplaced_shell, not_text};

use super::terminal;
use crate::device::{self, Context, Linux};
use crate::package::{self, Entry, LooseFile, Package};
use crate::recovery::Status;
use crate::script::{MAX_SCRIPT_SIZE, Script};
use crate::support::parallel::PIECE;
use crate::support::text::shown_path;
use listing::{Listing, Member, Omission};

/// Enough of a file's start to tell its form.
const HEAD: u64 = 512;

pub struct Input {
    pub package: Package,
    pub kind: Kind,
    pub is_folder: bool,
    /// The files on the PC that it is read from.
    pub files: Vec<PathBuf>,
    /// What a folder has and the package lacks, by entry name.
    pub omitted: BTreeMap<Vec<u8>, Omission>,
}

/// Why there is no script to follow, with the status that the updater has for that.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    pub status: Status,
    pub message: String,
}

fn refusal(status: Status, message: impl ToString) -> Refusal {
    let message = message.to_string();
    Refusal { status, message }
}

impl Input {
    pub fn open(path: &Path) -> Result<Self, Refusal> {
        let opened = match path.is_dir() {
            true => Listing::of(path).and_then(Self::of_folder),
            false => Self::of_zip(path),
        };
        opened.map_err(|error| refusal(Status::PackageUnreadable, error))
    }

    fn of_zip(path: &Path) -> anyhow::Result<Self> {
        let package = Package::open(&Linux, &unambiguous(path)).map_err(|error| {
            let is_no_zip = matches!(error, package::Error::NotZip(_));
            match is_no_zip
                .then(|| file_head(path))
                .as_deref()
                .and_then(foreign_form)
            {
                Some(form) => anyhow::anyhow!("{} is {form}", shown_path(path)),
                None => error.into(),
            }
        })?;
        Ok(Self {
            kind: Kind::of(&package),
            package,
            is_folder: false,
            files: path.canonicalize().into_iter().collect(),
            omitted: BTreeMap::new(),
        })
    }

    /// Of a folder that is no package, which may be anything, only the names matter.
    fn of_folder(listing: Listing) -> anyhow::Result<Self> {
        let is_installers = |name: &Vec<u8>| name.to_ascii_uppercase().starts_with(b"META-INF/");
        if listing
            .members
            .keys()
            .chain(listing.omitted.keys())
            .any(is_installers)
        {
            return Self::of_files(listing);
        }
        let entries = listing.members.into_keys().map(LooseFile::empty);
        Self::assembled(entries.collect(), Vec::new(), listing.omitted)
    }

    pub fn of_files(listing: Listing) -> anyhow::Result<Self> {
        let Listing {
            members,
            mut omitted,
        } = listing;
        let bar = terminal::progress_bar("Reading", members.values().map(|it| it.size).sum());
        let (mut entries, mut files) = (Vec::new(), Vec::new());
        for (name, Member { path, .. }) in members {
            match loose_file(name.clone(), path.clone(), &bar) {
                Ok(entry) => entries.push(entry),
                Err(error) => {
                    let (reason, is_phones_link) = (error.to_string(), false);
                    omitted.insert(
                        name,
                        Omission {
                            reason,
                            is_phones_link,
                        },
                    );
                }
            }
            files.push(path);
        }
        Self::assembled(entries, files, omitted)
    }

    fn assembled(
        entries: Vec<LooseFile>,
        files: Vec<PathBuf>,
        omitted: BTreeMap<Vec<u8>, Omission>,
    ) -> anyhow::Result<Self> {
        let package = Package::assembled(None, entries)?;
        Ok(Self {
            kind: Kind::of(&package),
            package,
            is_folder: true,
            files,
            omitted,
        })
    }

    /// The edify script, or else what kind of package this is or what is wrong with the script.
    pub fn script(&self) -> Result<Script, Refusal> {
        let entry = match (self.package.script_entry(), self.kind.is_edify()) {
            (Ok(entry), true) => entry,
            (Ok(_), false) => return Err(refusal(Status::ScriptRejected, &self.kind)),
            (Err(_), false) => return Err(refusal(Status::ScriptAbsent, &self.kind)),
            (Err(error), true) => return Err(refusal(Status::ScriptAbsent, error)),
        };
        let saved = self.package.read(entry, MAX_SCRIPT_SIZE as u64);
        let saved = saved.map_err(|error| refusal(Status::ScriptUnreadable, error))?;
        Script::parse(saved).map_err(|rejected| {
            let problem = match misplaced_shell(rejected.source.bytes()) {
                Some(problem) => format!("updater-script: {problem}"),
                None => rejected.report().replacen("Error in", "a mistake in", 1),
            };
            refusal(Status::ScriptRejected, problem)
        })
    }

    /// Tells the user what a folder's package lacks.
    pub fn remark_on_omissions(&self) {
        if let Some(first) = self.omitted.values().next() {
            let reason = first
                .reason
                .lines()
                .next()
                .unwrap_or_default()
                .trim_end_matches('.');
            terminal::remark(match self.omitted.len() - 1 {
                0 => format!("note: {reason}, so it is left out"),
                more => format!("note: {reason}, so it is left out, as are {more} more files"),
            });
        }
    }
}

/// To the updater, a leading @ means a block map.
pub fn unambiguous(zip: &Path) -> PathBuf {
    let is_like_map = zip.as_os_str().as_encoded_bytes().starts_with(b"@");
    Path::new(if is_like_map { "." } else { "" }).join(zip)
}

/// A file as an entry. It is opened for each read, since a folder may have more than can be open.
pub fn loose_file(name: Vec<u8>, path: PathBuf, bar: &ProgressBar) -> device::Result<LooseFile> {
    let (mut crc, mut size) = (crc32fast::Hasher::new(), 0);
    if !name.ends_with(b"/") {
        let file = File::open(&path).context("read", &path)?;
        let mut file = io::BufReader::with_capacity(PIECE / 4, file);
        while let piece @ [_, ..] = io::BufRead::fill_buf(&mut file).context("read", &path)? {
            let count = piece.len();
            crc.update(piece);
            io::BufRead::consume(&mut file, count);
            size += count as u64;
            bar.inc(count as u64);
        }
    }
    Ok(LooseFile {
        name,
        size,
        crc: crc.finalize(),
        read_at: Box::new(move |buffer, offset| File::open(&path)?.read_at(buffer, offset)),
    })
}

fn head_of(reader: Option<impl Read>) -> Vec<u8> {
    let mut start = Vec::new();
    reader.map(|reader| reader.take(HEAD).read_to_end(&mut start));
    start
}

/// An entry's first bytes, as far as they can be read.
pub fn head(package: &Package, entry: &Entry) -> Vec<u8> {
    head_of(package.reader(entry).ok())
}

/// The same for a file.
pub fn file_head(path: &Path) -> Vec<u8> {
    head_of(File::open(path).ok())
}
