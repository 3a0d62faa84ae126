//! Extracting a whole folder of the package.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::{extract, warn_of_symlinks};
use crate::device::write_behind::write_behind;
use crate::device::{Context, Kind, parent_of};
use crate::images;
use crate::package::{Entry, Package};
use crate::session::{self, Call, Failure, Outcome, Session, Value, warn_if_not_mounted};
use crate::support::parallel::{self, PIECE, Resources};
use crate::support::text::{as_path, shown, shown_path};

/// 1 August 2008. Android gives every installed file this time, so that images are reproducible.
const FIXED_TIME: u32 = 1_217_592_000;

/// An entry and its destination.
type Planned<'a> = (&'a Entry, PathBuf);

/// The files that could not be extracted. The screen has room for the first few, and the log gets all.
#[derive(Default)]
struct Missed {
    count: usize,
    names: Vec<String>,
    /// The first few different reasons, as one failure.
    reasons: Option<Failure>,
    reason_count: usize,
}

impl Missed {
    const MAX_NAMES: usize = 10;
    const MAX_REASONS: usize = 3;

    fn add(&mut self, path: &Path, failure: &Failure) {
        log::warn!("not extracting {}: {}", shown_path(path), failure.message);
        self.count += 1;
        if self.names.len() < Self::MAX_NAMES {
            self.names.push(shown_path(path));
        }
        let reasons = self.reasons.get_or_insert_with(|| failure.clone());
        reasons.cause = reasons.cause.or(failure.cause);
        if self.reason_count + 1 < Self::MAX_REASONS && !reasons.message.contains(&failure.message)
        {
            reasons.message += &format!("\n{}", failure.message);
            self.reason_count += 1;
        }
    }

    fn into_failure(self, total: usize, has_log: bool) -> Option<Failure> {
        let mut failure = self.reasons?;
        failure.message += &format!("\nNot extracted, {} of {total}:", self.count);
        for name in &self.names {
            failure.message += &format!("\n- {name}");
        }
        if let more @ 1.. = self.count - self.names.len() {
            let place = if has_log { " in the log" } else { "" };
            failure.message += &format!("\n- and {more} more{place}");
        }
        Some(failure)
    }
}

/// The files under a folder, in the order of the zip, each with its destination.
fn files_under<'a>(
    package: &'a Package,
    folder: &[u8],
    destination: &Path,
) -> Result<Vec<Planned<'a>>, Failure> {
    let (entries, prefix_length) = package.files_under(folder);
    let mut files = Vec::new();
    for entry in entries {
        let relative = &entry.name[prefix_length..];
        if relative
            .split(|&byte| byte == b'/')
            .any(|part| part == b"..")
        {
            let name = shown(&entry.name);
            return Err(Failure::new(format!(
                "the entry {name} would climb out of the destination"
            )));
        }
        files.push((entry, destination.join(as_path(relative))));
    }
    Ok(files)
}

/// Works through the files on all cores, and notes each failure.
fn for_each_file(
    resources: Resources,
    files: &[Planned<'_>],
    work: impl Fn(&Entry, &Path) -> Result<(), Failure> + Sync,
    missed: &mut Missed,
) {
    // Most files are too small to hand over singly.
    let groups = files.chunks(16).map(|group| (PIECE as u64 / 4, group));
    let work = |group: &[Planned<'_>]| -> Vec<(PathBuf, Failure)> {
        let attempt =
            |(entry, path): &Planned<'_>| work(entry, path).err().map(|it| (path.clone(), it));
        group.iter().filter_map(attempt).collect()
    };
    parallel::ordered(resources, groups, work, |results| {
        results
            .flatten()
            .for_each(|(path, failure)| missed.add(&path, &failure));
    });
}

pub fn extract_folder(call: &mut Call<'_, '_>) -> Outcome {
    let [folder, destination] = call.texts()?;
    if destination.is_empty() {
        return Err(Failure::new("the destination cannot be empty").into());
    }
    let (package, resources) = (call.session.package, call.session.options.resources);
    let mut files = files_under(package, &folder, as_path(&destination))?;
    if files.is_empty() {
        let failure = Failure::new(format!("the package has no files under {}", shown(&folder)));
        call.report(failure.routine());
        return Ok(Value::truth(true));
    }
    // A damaged package is cured by another copy, so the installed files stay whole until then.
    package.check_folder_before_writing(&folder, resources, &mut call.session.pipe.checking())?;
    let (count, mut missed) = (files.len(), Missed::default());
    let filesystems = make_directories(call.session, &mut files, &mut missed);
    let written = write_files(call.session, &files, &filesystems, &mut missed);
    warn_of_symlinks(call.session, files.iter().map(|(entry, _)| *entry));
    match (
        missed.into_failure(count, call.session.options.has_log()),
        written,
    ) {
        (None, Ok(())) => Ok(Value::truth(true)),
        (Some(failure), Ok(())) | (None, Err(failure)) => Err(failure.into()),
        (Some(missed), Err(unsynced)) => {
            call.report(missed);
            Err(unsynced.into())
        }
    }
}

/// Makes the files' directories, drops the files whose own cannot be made, and returns one on each filesystem.
fn make_directories(
    session: &mut Session<'_>,
    files: &mut Vec<Planned<'_>>,
    missed: &mut Missed,
) -> Vec<PathBuf> {
    let (system, mut filesystems) = (session.system, BTreeMap::new());
    let mut made = BTreeSet::new();
    let mut prepare = |path: &Path| -> Result<(), Failure> {
        let directory = parent_of(path);
        if made.contains(directory) {
            return Ok(());
        }
        warn_if_not_mounted(session, directory);
        if system.kind(directory).is_none() {
            images::refuse_device_path(system, path)?;
            session.make_directories(directory)?;
        }
        let found = system.metadata(directory).context("find", directory)?;
        if found.kind == Kind::Directory {
            filesystems.insert(found.filesystem, directory.to_owned());
        }
        made.insert(directory.to_owned());
        Ok(())
    };
    files.retain(|(_, path)| {
        prepare(path)
            .inspect_err(|failure| missed.add(path, failure))
            .is_ok()
    });
    filesystems.into_values().collect()
}

/// Fails only if what was written cannot be made durable.
fn write_files(
    session: &Session<'_>,
    files: &[Planned<'_>],
    filesystems: &[PathBuf],
    missed: &mut Missed,
) -> Result<(), Failure> {
    let (system, package, resources) = (session.system, session.package, session.options.resources);
    let contexts = session.file_contexts();
    let alone = Resources {
        threads: 0,
        ..resources
    };
    let sync = || {
        filesystems
            .iter()
            .try_for_each(|path| system.sync_filesystem(path).context("sync", path))
    };
    write_behind(
        resources,
        files
            .iter()
            .map(|(entry, _)| entry.size)
            .fold(0, u64::saturating_add),
        &sync,
        |syncer| {
            let write = |entry: &Entry, path: &Path| {
                let output = extract(system, package, entry, path, alone)?;
                if output.is_new {
                    session::label(system, contexts, path);
                } else if system
                    .symlink_metadata(path)
                    .is_ok_and(|found| found.kind != Kind::File)
                {
                    // A link or a device leads off the filesystems that are synced here.
                    output.sync()?;
                }
                syncer.wrote(entry.size);
                Ok(system
                    .set_times(path, FIXED_TIME)
                    .context("set the time of", path)?)
            };
            for_each_file(resources, files, write, missed);
            Ok(syncer.sync()?)
        },
    )
}
