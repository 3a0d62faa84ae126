//! Getting entries out of the package.

mod folder;

use std::io;
use std::path::Path;

use super::effects::Effect;
use super::table::Table;
use super::{Builtin, Form, OnFailure};
use crate::android::image_form::ImageForm;
use crate::device::{Access, System};
use crate::images::{self, Location, Output};
use crate::package::{self, Entry, Package};
use crate::session::{
    Blob, Call, Failure, Outcome, Session, Value, warn_if_not_mounted, warn_if_not_raw,
};
use crate::support::parallel::{self, Resources};
use crate::support::text::{as_path, shown, shown_path};

pub const FAMILY: Table = Table {
    title: "Extracting",
    entries: &[
        Builtin {
            name: "package_extract_file",
            forms: &[Form::always("entry, destination"), Form::since(22, "entry")],
            summary: "Writes an entry to a file or a partition, durably, and gives `\"t\"`. With one argument it gives the entry as a blob. An absent entry's blob makes `sha1_check` give `\"\"`, and aborts any other use.",
            differences: "checks the CRC and the partition's size first, warns of a sparse or compressed image, and never creates a file [where a partition is meant](language.md#files-under-dev). A new file has mode 0644.",
            on_failure: OnFailure::False,
            run: extract_file,
        }
        .does(|arguments| match arguments.get(1) {
            Some(destination) => Effect::Extracts {
                entry: arguments.at(0),
                destination,
            },
            None => Effect::Loads(arguments.at(0)),
        }),
        Builtin {
            name: "package_extract_dir",
            forms: &[Form::always("folder, destination")],
            summary: "Writes every file under a folder of the package, durably, and gives `\"t\"`. Directories are made as the files need them. A symlink's entry becomes a plain file, with a warning.",
            differences: "goes on past a file that it cannot write, and names it. A damaged entry, or a name with `..` in it, stops it before the first file.",
            on_failure: OnFailure::False,
            run: folder::extract_folder,
        }
        .does(|arguments| Effect::ExtractsFolder {
            folder: arguments.at(0),
            destination: arguments.at(1),
        }),
        Builtin {
            name: "write_raw_image",
            forms: &[Form::between(16, 71, "file_or_blob, partition")],
            summary: "Writes an image to a partition, reads it back, and gives the partition. That is the path of a block or character device, or a [bare name](language.md#bare-names). On MTD it skips bad blocks and erases the rest.",
            differences: "checks the size first, and warns of a sparse or compressed image. It never writes a second partition, and sends no unlock request to Samsung's BML, which has not been tried.",
            on_failure: OnFailure::False,
            run: write_raw_image,
        }
        .does(|arguments| Effect::Flashes {
            image: arguments.at(0),
            partition: arguments.at(1),
        }),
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
    if let Some(flash) = Location::of_flash_node(call.session.system, &path) {
        write_image(call.session, &Blob::Entry(name), &flash)?;
        return Ok(Value::truth(true));
    }
    if images::is_partition(call.session.system, &path) {
        warn_of_form(call.session, &Blob::Entry(name), &shown_path(&path));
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
    warn_of_symlinks(call.session, [entry].into_iter());
    Ok(Value::truth(true))
}

fn warn_of_symlinks<'a>(session: &mut Session<'_>, entries: impl Iterator<Item = &'a Entry>) {
    const MAX_SHOWN: usize = 5;
    let mut count = 0;
    for entry in entries.filter(|entry| entry.is_symlink()) {
        let name = shown(&entry.name);
        let text = format!("Warning: {name} is a symlink in the zip, and becomes a plain file.");
        count += 1;
        if count <= MAX_SHOWN {
            session.pipe.print(text);
        } else {
            log::warn!("{text}");
        }
    }
    if let more @ 1.. = count.saturating_sub(MAX_SHOWN) {
        session.pipe.print(match session.options.has_log() {
            true => format!("The log names {more} more."),
            false => format!("So do {more} more."),
        });
    }
    if count > 0 {
        session
            .pipe
            .print("Only symlink() in the script makes links.");
    }
}

fn warn_of_form(session: &mut Session<'_>, image: &Blob, target: &str) {
    let mut start = [0; ImageForm::HEAD];
    // If the image cannot be read, writing it will say why.
    if let Ok((mut reader, _)) = image.open(session.system, session.package) {
        let _ = parallel::fill(&mut reader, &mut start);
    }
    let name = match image {
        Blob::Entry(name) => shown(name),
        Blob::File { path, .. } => shown_path(path),
        Blob::Bytes(_) | Blob::Unreadable(_) => "the image".into(),
    };
    warn_if_not_raw(session, &start, &name, target);
}

fn write_image(
    session: &mut Session<'_>,
    image: &Blob,
    location: &Location,
) -> Result<(), Failure> {
    let (system, package) = (session.system, session.package);
    image.check_before_writing(package)?;
    let (mut reader, size) = image.open(system, package)?;
    images::refuse_empty(location, size)?;
    warn_of_form(session, image, &location.to_string());
    Ok(images::write_partition(
        system,
        location,
        &mut reader,
        size,
        session.options.resources,
    )?)
}

fn write_raw_image(call: &mut Call<'_, '_>) -> Outcome {
    let (image, partition) = (call.value(0)?, call.required(1, "the partition")?);
    let system = call.session.system;
    let image = match image {
        Value::Blob(blob) => call.present(blob)?,
        Value::Text(name) if name.is_empty() => {
            return Err(call.bad_argument("the file cannot be empty"));
        }
        Value::Text(name) => {
            let path = as_path(&name).to_owned();
            Blob::File {
                size: system.open(&path, Access::Read)?.size()?,
                path,
            }
        }
    };
    let location = Location::of_partition(system, &partition)?;
    write_image(call.session, &image, &location)?;
    Ok(Value::Text(partition))
}
