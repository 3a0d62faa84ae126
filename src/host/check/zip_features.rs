//! What this updater accepts in a zip, but the recovery that opens the zip first may not.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::BufReader;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::Result;
use zip::read::{ArchiveOffset, Config};
use zip::unstable::read::ZipIterable;

use super::report::{Diagnostic, Report};
use super::stock::{Version, between, since};
use crate::builtins::Era;
use crate::package::normal_name;
use crate::support::text::shown;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Feature {
    Zip64,
    Over2Gib,
    TrailingBytes,
    RepeatedName,
    IrregularName,
    LegacyName,
    NonAsciiName,
}

/// Each feature that a zip has, with the first name that shows it, if any.
type Found = BTreeMap<Feature, Vec<u8>>;

impl Feature {
    /// What it is, and which recoveries and stock updaters fail on it.
    fn describe(self, name: &str) -> (String, Era) {
        match self {
            Self::Zip64 => ("the zip64 format".into(), between(16, 110)),
            Self::Over2Gib => (
                "a size over 2 GiB, more than a 32-bit recovery can map".into(),
                since(16),
            ),
            Self::TrailingBytes => ("bytes after its end record".into(), since(80)),
            Self::RepeatedName => (format!("two entries named {name}"), since(80)),
            Self::IrregularName => (
                format!("backslashes, or a leading / or ./, in names such as {name}"),
                since(16),
            ),
            Self::LegacyName => (
                format!("names that are neither ASCII nor UTF-8, such as {name}"),
                since(16),
            ),
            Self::NonAsciiName => (
                format!("names that are not plain ASCII, such as {name}"),
                between(16, 71),
            ),
        }
    }
}

/// `zip` is None for a folder, of which only the names are known.
pub fn check<'a>(
    zip: Option<&Path>,
    names: impl Iterator<Item = &'a [u8]>,
    is_for_64_bits: bool,
    stock: Option<Version>,
    report: &mut Report,
) {
    let mut found = match zip.map(find).transpose() {
        Ok(found) => found.unwrap_or_default(),
        Err(error) => return report.add(Diagnostic::error("unreadable", error)),
    };
    for name in names.filter(|_| zip.is_none()) {
        note_name(name, &mut found);
    }
    if is_for_64_bits {
        found.remove(&Feature::Over2Gib);
    }
    for (feature, name) in found {
        let (what, failing) = feature.describe(&shown(name));
        let help = match feature {
            Feature::Over2Gib => {
                "If the phone's recovery is a 32-bit program, split the package.".into()
            }
            _ => format!("Recoveries of Android {failing} cannot read that."),
        };
        // Every recovery was a 32-bit program until Android 5.
        let is_certain =
            |version: Version| feature != Feature::Over2Gib || !version.is_in(since(50));
        match stock {
            Some(version) if !version.is_in(failing) => {}
            Some(version) if is_certain(version) => {
                report.add(version.refuses(format!("a zip with {what}")))
            }
            _ => report.add(Diagnostic::warning(
                "zip-feature",
                format!("the zip has {what}\n{help}"),
            )),
        }
    }
}

fn note_name(name: &[u8], found: &mut Found) {
    let feature = match str::from_utf8(name) {
        Err(_) => Feature::LegacyName,
        Ok(text) if text.contains(|it| !matches!(it, ' '..='~')) => Feature::NonAsciiName,
        Ok(_) => return,
    };
    found.entry(feature).or_insert_with(|| name.to_vec());
}

fn find(path: &Path) -> Result<Found> {
    let file = File::open(path)?;
    let mut found = at_the_end(&file)?;
    let config = Config {
        archive_offset: ArchiveOffset::Known(0),
    };
    let mut names = BTreeSet::new();
    for entry in ZipIterable::try_new(BufReader::new(file), config)?.files()? {
        let entry = entry?;
        let name = entry.name_raw();
        let features = [
            (Feature::Zip64, entry.size() >= u32::MAX.into()),
            (Feature::RepeatedName, !names.insert(name.to_vec())),
            (
                Feature::IrregularName,
                !name.ends_with(b"/") && normal_name(name) != name,
            ),
        ];
        note_name(name, &mut found);
        for (feature, _) in features.into_iter().filter(|&(_, is_there)| is_there) {
            found.entry(feature).or_insert_with(|| name.to_vec());
        }
    }
    Ok(found)
}

fn at_the_end(file: &File) -> Result<Found> {
    const RECORD: usize = 22;
    const ZIP64_LOCATOR: usize = 20;
    let size = file.metadata()?.len();
    let mut tail = vec![0; size.min((ZIP64_LOCATOR + RECORD + 0xffff) as u64) as usize];
    let start = size - tail.len() as u64;
    file.read_exact_at(&mut tail, start)?;
    let record = memchr::memmem::rfind(
        &tail[..tail.len().saturating_sub(RECORD - 4)],
        b"PK\x05\x06",
    );
    let locator = record.and_then(|record| record.checked_sub(ZIP64_LOCATOR));
    let end = record.map(|record| {
        let comment = u16::from_le_bytes([tail[record + RECORD - 2], tail[record + RECORD - 1]]);
        record + RECORD + usize::from(comment)
    });
    let features = [
        (
            Feature::Zip64,
            locator.is_some_and(|at| tail[at..].starts_with(b"PK\x06\x07")),
        ),
        (Feature::Over2Gib, size >= 2 << 30),
        (Feature::TrailingBytes, end != Some(tail.len())),
    ];
    let present = features.into_iter().filter(|&(_, is_there)| is_there);
    Ok(present.map(|(feature, _)| (feature, Vec::new())).collect())
}
