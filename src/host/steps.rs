//! What the steps of a plan mean on a PC, where a partition is a name and an entry stands for a file.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::builtins::effects::{Effect, Effects, Foreseen};
use crate::package::Package;
use crate::plan::{Answer, Planner, Step};
use crate::support::text::as_path;

/// Where a logical partition seems to be.
pub const MAPPER: &str = "/dev/block/mapper/";

/// The answers that give each partition a path, as on a phone without slots.
pub fn name_partitions(step: &Step<'_>) -> Answer {
    match &step.effect {
        Effect::Maps(name) => {
            Answer::Gives(Foreseen::joined(&[Foreseen::of(MAPPER), name.clone()]))
        }
        Effect::AddsSlotSuffix(name) => Answer::Gives(name.clone()),
        Effect::ReadsProperty(key) if key.text() == Some(b"ro.boot.slot_suffix") => {
            Answer::Gives(Foreseen::of(""))
        }
        _ => Answer::Open,
    }
}

pub fn is_reboot(planner: Planner<'_>, step: &Step<'_>) -> bool {
    let entry = planner
        .functions
        .entry(&planner.source.word(step.call.span));
    entry.is_some_and(|entry| matches!(entry.effects, Effects::Reboots(_)))
}

/// Whether a program's command line shows that it writes a partition, as with `dd`.
pub fn program_writes_partition<'a>(mut words: impl Iterator<Item = &'a [u8]>) -> bool {
    const MARKS: [&str; 5] = [
        "of=/dev/block/",
        "of=/dev/mmc",
        "of=/dev/mtd",
        "of=/dev/boot",
        "flash_image",
    ];
    words.any(|word| {
        MARKS
            .iter()
            .any(|mark| memchr::memmem::find(word, mark.as_bytes()).is_some())
    })
}

/// The files that a script has taken out of its package so far.
pub struct Staging<'p> {
    package: &'p Package,
    /// By destination: each step's number, and its entry or folder. Several folders may go to one place.
    origins: BTreeMap<PathBuf, Vec<(usize, Vec<u8>)>>,
}

impl<'p> Staging<'p> {
    /// Scripts put a few dozen folders in one place at most.
    const MAX_OVERLAID: usize = 256;

    pub fn new(package: &'p Package) -> Self {
        let origins = BTreeMap::new();
        Self { package, origins }
    }

    /// Where the step puts files, and the entry or folder that they come from.
    pub fn of<'e>(step: &'e Step<'_>) -> Option<(PathBuf, &'e [u8])> {
        match &step.effect {
            Effect::Extracts {
                entry: origin,
                destination,
            }
            | Effect::ExtractsFolder {
                folder: origin,
                destination,
            } => Some((from_root(destination.text()?), origin.text()?)),
            _ => None,
        }
    }

    pub fn note(&mut self, step: &Step<'_>) {
        if let Some((destination, origin)) = Self::of(step) {
            let origins = self.origins.entry(destination).or_default();
            origins.push((step.number, origin.into()));
        }
    }

    /// The entry that the file at this path was last extracted from. The package may lack it.
    pub fn entry_at(&self, path: &[u8]) -> Option<Vec<u8>> {
        let path = from_root(path);
        let candidates = path.ancestors().filter_map(|place| {
            let rest = path.strip_prefix(place).ok()?.as_os_str().as_bytes();
            let mut latest_first = self
                .origins
                .get(place)?
                .iter()
                .rev()
                .take(Self::MAX_OVERLAID);
            latest_first.find_map(|(number, origin)| match rest {
                [] => Some((number, origin.clone())),
                _ => Some((
                    number,
                    self.package
                        .entry(&[origin, &b"/"[..], rest].concat())
                        .ok()?
                        .name
                        .to_vec(),
                )),
            })
        });
        candidates.max().map(|(_, entry)| entry)
    }

    /// The entry behind a blob, or behind a file's path.
    pub fn entry_of(&self, image: &Foreseen) -> Option<Vec<u8>> {
        image
            .entry()
            .map(Vec::from)
            .or_else(|| self.entry_at(image.text()?))
    }
}

/// An updater starts in `/`.
pub fn from_root(path: &[u8]) -> PathBuf {
    Path::new("/").join(as_path(path))
}
