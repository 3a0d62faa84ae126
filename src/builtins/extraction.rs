//! Getting entries out of the package.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};

use super::{Builtin, Family, Form, OnFailure};
use crate::android::image_form::ImageForm;
use crate::device::write_behind::write_behind;
use crate::device::{Context, Kind, System, parent_of};
use crate::images::{self, Location, Output};
use crate::package::{self, Entry, Package};
use crate::session::{
    self, Blob, Call, Failure, Outcome, Session, Value, warn_if_not_mounted, warn_if_not_raw,
};
use crate::support::parallel::{self, PIECE, Resources};
use crate::support::text::{as_path, shown, shown_path};

/// 1 August 2008. Android gives every installed file this time, so that images are reproducible.
const FIXED_TIME: u32 = 1_217_592_000;

pub const FAMILY: Family = Family {
    title: "Extracting",
    builtins: &[
        Builtin {
            name: "package_extract_file",
            forms: &[Form::always("entry, destination"), Form::since(22, "entry")],
            summary: "Writes an entry to a file or a block device, durably, and gives `\"t\"`. With one argument it gives the entry as a blob. An absent entry's blob makes `sha1_check` give `\"\"`, and aborts any other use.",
            differences: "checks the CRC and the partition's size first, and never creates a file in `/dev` outside `/dev/tmp`. A new file has mode 0644.",
            on_failure: OnFailure::False,
            run: extract_file,
        },
        Builtin {
            name: "package_extract_dir",
            forms: &[Form::always("folder, destination")],
            summary: "Writes every file under a folder of the package, durably, and gives `\"t\"`. Directories are made as the files need them. A symlink's entry becomes a plain file.",
            differences: "checks every name and CRC first, and refuses names with `..` in them.",
            on_failure: OnFailure::False,
            run: extract_directory,
        },
        Builtin {
            name: "write_raw_image",
            forms: &[Form::between(16, 71, "file_or_blob, partition")],
            summary: "Writes an image to a partition, reads it back, and gives the partition. That is a path, else an MTD name, else a by-name link. On MTD it skips bad blocks and erases the rest.",
            differences: "checks the size first. It never writes a second partition, and sends no unlock request to Samsung's BML, which has not been tried.",
            on_failure: OnFailure::False,
            run: write_raw_image,
        },
    ],
};

fn input_error(error: package::Error) -> images::Error {
    images::Error::Input(io::Error::other(error))
}

/// Writes an entry, without syncing it.
fn extract<'a>(
    system: &'a dyn System,
    package: &Package,
    entry: &Entry,
    path: &Path,
    resources: Resources,
) -> Result<Output<'a>, Failure> {
    let mut reader = package.reader(entry)?;
    let output = Output::open(system, path, entry.size, || {
        package.check_before_writing(entry).map_err(input_error)
    })?;
    output.write(&mut reader, entry.size, resources)?;
    reader.finish()?;
    Ok(output)
}

fn extract_file(call: &mut Call<'_, '_>) -> Outcome {
    let name = call.text(0)?;
    if call.count() == 1 {
        return Ok(Value::Blob(Blob::Entry(name)));
    }
    let path = as_path(&call.text(1)?).to_owned();
    warn_if_not_mounted(call.session, &path);
    let entry = call.session.package.entry(&name)?;
    if call.session.system.kind(&path) == Some(Kind::BlockDevice) {
        let start = first_bytes(call.session, &Blob::Entry(name.clone()));
        warn_if_not_raw(call.session, &start, &shown(name), &shown_path(&path));
    }
    let session = &*call.session;
    let output = extract(
        session.system,
        session.package,
        entry,
        &path,
        session.options.resources,
    )?;
    if output.is_new {
        session.label(&path);
    }
    output.sync()?;
    if entry.is_symlink() {
        call.report(flattened(entry));
    }
    Ok(Value::truth(true))
}

/// Enough of an image to tell its form. If it cannot be read, writing it will say why.
fn first_bytes(session: &Session<'_>, image: &Blob) -> [u8; ImageForm::HEAD] {
    let mut start = [0; ImageForm::HEAD];
    if let Ok((mut reader, _)) = image.open(session.system, session.package) {
        let _ = parallel::fill(&mut reader, &mut start);
    }
    start
}

fn flattened(entry: &Entry) -> Failure {
    Failure::new(format!(
        "{} is a symlink in the zip, and became a plain file.\nMake links with symlink() in the script.",
        shown(&entry.name)
    ))
}

/// The files under a folder, in the order of the zip, each with its destination.
fn files_under<'a>(
    package: &'a Package,
    folder: &[u8],
    destination: &Path,
) -> Result<Vec<(&'a Entry, PathBuf)>, Failure> {
    let prefix = package::normal_name(&[folder, b"/"].concat());
    let mut files = Vec::new();
    for entry in package
        .entries_under(&prefix)
        .iter()
        .filter(|entry| !entry.is_folder())
    {
        let relative = &entry.name[prefix.len()..];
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
    files.sort_by_key(|(entry, _)| entry.offset);
    Ok(files)
}

/// Works through the files on all cores. They go in groups, since most are too small to hand over singly.
fn for_each_file(
    resources: Resources,
    files: &[(&Entry, PathBuf)],
    work: impl Fn(&Entry, &Path) -> Result<(), Failure> + Sync,
) -> Result<(), Failure> {
    let groups = files.chunks(16).map(|group| (PIECE as u64 / 4, group));
    let work =
        |group: &[(&Entry, PathBuf)]| group.iter().try_for_each(|(entry, path)| work(entry, path));
    parallel::ordered(resources, groups, work, |results| results.collect())
}

fn extract_directory(call: &mut Call<'_, '_>) -> Outcome {
    let (folder, destination) = (call.text(0)?, call.path(1, "the destination")?);
    let Session {
        system,
        package,
        options,
        ..
    } = *call.session;
    let files = files_under(package, &folder, &destination)?;
    if files.is_empty() {
        let failure = Failure::new(format!("the package has no files under {}", shown(&folder)));
        call.report(failure.routine());
        return Ok(Value::truth(true));
    }
    let total = |size: fn(&Entry) -> u64| {
        files
            .iter()
            .map(|(entry, _)| size(entry))
            .fold(0, u64::saturating_add)
    };
    if package.can_afford_second_pass(total(|entry| entry.compressed_size)) {
        for_each_file(options.resources, &files, |entry, _| {
            Ok(package.check(entry)?)
        })?;
    }
    let filesystems = make_directories(call.session, &files)?;
    let sync = || {
        filesystems
            .iter()
            .try_for_each(|path| system.sync_filesystem(path).context("sync", path))
    };
    let contexts = call.session.file_contexts();
    let alone = Resources {
        threads: 0,
        ..options.resources
    };
    write_behind(
        options.resources,
        total(|entry| entry.size),
        &sync,
        |syncer| {
            for_each_file(options.resources, &files, |entry, path| {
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
            })?;
            syncer.sync()?;
            Ok(Value::truth(true))
        },
    )
}

/// Makes the files' directories, and returns one on each filesystem that they lie on.
fn make_directories<'f>(
    session: &mut Session<'_>,
    files: &'f [(&Entry, PathBuf)],
) -> Result<Vec<&'f Path>, Failure> {
    let directories: BTreeSet<&Path> = files.iter().map(|(_, path)| parent_of(path)).collect();
    let (system, mut filesystems) = (session.system, BTreeMap::new());
    for directory in directories {
        warn_if_not_mounted(session, directory);
        if system.kind(directory).is_none() {
            images::refuse_device_path(system, directory)?;
            session.make_directories(directory)?;
        }
        let found = system.metadata(directory).context("find", directory)?;
        filesystems.insert(found.filesystem, directory);
    }
    Ok(filesystems.into_values().collect())
}

fn write_raw_image(call: &mut Call<'_, '_>) -> Outcome {
    let (image, partition) = (call.value(0)?, call.required(1, "the partition")?);
    let (system, package) = (call.session.system, call.session.package);
    let image = match image {
        Value::Blob(blob) => call.present(blob)?,
        Value::Text(name) if name.is_empty() => {
            return Err(call.bad_argument("the file cannot be empty"));
        }
        Value::Text(name) => {
            let path = as_path(&name).to_owned();
            Blob::File {
                size: system.open(&path, crate::device::Access::Read)?.size()?,
                path,
            }
        }
    };
    let location = Location::of_partition(system, &partition)?;
    image.check_before_writing(package)?;
    let (mut reader, size) = image.open(system, package)?;
    if size == 0 {
        // This is what a failed repack of a boot image leaves, and on MTD it would erase the partition.
        return Err(Failure::new(format!("the image for {} is empty", shown(partition))).into());
    }
    images::write_partition(
        system,
        &location,
        &mut reader,
        size,
        call.session.options.resources,
    )?;
    Ok(Value::Text(partition))
}
