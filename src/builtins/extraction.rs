//! Getting entries out of the package.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};

use super::mounts::warn_if_not_mounted;
use super::{Builtin, Family, Form, OnFailure};
use crate::device::{Context, Kind, System, parent_of};
use crate::images::{self, Location, Output};
use crate::package::{self, Entry, Package};
use crate::parallel::{self, PIECE, Resources};
use crate::session::{self, Blob, Call, Failure, Outcome, Value};
use crate::text::{as_path, shown};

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
    let session = &*call.session;
    let entry = session.package.entry(&name)?;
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
    Ok(Value::truth(true))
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
    let (system, package, resources) = (
        call.session.system,
        call.session.package,
        call.session.options.resources,
    );
    let files = files_under(package, &folder, &destination)?;
    if files.is_empty() {
        call.report(
            Failure::new(format!("the package has no files under {}", shown(&folder))).routine(),
        );
        return Ok(Value::truth(true));
    }
    if package.can_afford_second_pass(files.iter().map(|(entry, _)| entry.compressed_size).sum()) {
        for_each_file(resources, &files, |entry, _| Ok(package.check(entry)?))?;
    }
    let mut filesystems = BTreeMap::new();
    for directory in files
        .iter()
        .map(|(_, path)| parent_of(path))
        .collect::<BTreeSet<_>>()
    {
        warn_if_not_mounted(call.session, directory);
        if system.kind(directory).is_none() {
            images::refuse_device_path(system, directory)?;
            call.session.make_directories(directory)?;
        }
        filesystems.insert(
            system
                .metadata(directory)
                .context("find", directory)?
                .filesystem,
            directory,
        );
    }
    let contexts = call.session.file_contexts();
    for_each_file(resources, &files, |entry, path| {
        let output = extract(
            system,
            package,
            entry,
            path,
            Resources {
                threads: 0,
                ..resources
            },
        )?;
        // A link or a device leads off the filesystems that are synced below.
        if !output.is_new
            && system
                .symlink_metadata(path)
                .is_ok_and(|found| found.kind != Kind::File)
        {
            output.sync()?;
        }
        if output.is_new {
            session::label(system, contexts, path);
        }
        Ok(system
            .set_times(path, FIXED_TIME)
            .context("set the time of", path)?)
    })?;
    for directory in filesystems.into_values() {
        system
            .sync_filesystem(directory)
            .context("sync", directory)?;
    }
    Ok(Value::truth(true))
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
