//! Reading, writing, renaming and deleting files.

use std::io::ErrorKind;
use std::path::Path;

use super::effects::Effect;
use super::table::Table;
use super::{Builtin, Form, OnFailure};
use crate::android::labels;
use crate::device::{self, Context, Kind, System, parent_of};
use crate::images::{self, Location, Name, Output};
use crate::recovery::Cause;
use crate::script::MAX_STRING_SIZE;
use crate::session::{Blob, Call, Failure, Outcome, Session, Value, warn_if_not_mounted};
use crate::support::digest::{Hasher, Sha1};
use crate::support::parallel::{self, PIECE};
use crate::support::text::{as_path, shown, shown_path};

pub const FAMILY: Table = Table {
    title: "Files",
    entries: &[
        Builtin {
            name: "read_file",
            forms: &[Form::since(22, "file")],
            summary: "Gives a file's contents, as a value that serves as a string or a blob. It also takes the [partition names](language.md#partition-names) of `apply_patch`.",
            differences: "an unreadable file acts as `\"\"`, but `sha1_check` of it gives `\"\"` too, not the hash of nothing.",
            on_failure: OnFailure::False,
            run: read_file,
        }
        .does(|arguments| Effect::ReadsImage(arguments.at(0))),
        Builtin {
            name: "write_value",
            forms: &[Form::since(71, "value, file")],
            summary: "Writes a string to a file, and gives `\"t\"`.",
            differences: "never creates a file [where a partition is meant](language.md#files-under-dev).",
            on_failure: OnFailure::False,
            run: write_value,
        }
        .does(|arguments| Effect::WritesValue(arguments.at(1))),
        Builtin {
            name: "sha1_check",
            forms: &[Form::between(22, 90, "data, [sha1]...")],
            summary: "Gives the data's SHA-1. With hashes to check against, it gives the one that matches as it was written; malformed ones are skipped.",
            differences: "",
            on_failure: OnFailure::False,
            run: sha1_check,
        }
        .does(|arguments| Effect::Hashes(arguments.at(0))),
        Builtin {
            name: "delete",
            forms: &[Form::always("[path]...")],
            summary: "Deletes files, and gives how many it deleted. An absent one is no error.",
            differences: "",
            on_failure: OnFailure::Abort(Some(Cause::Arguments)),
            run: |call| {
                delete(call, |system, path| {
                    system
                        .remove_file(path)
                        .context("delete", path)
                        .map(|()| true)
                })
            },
        }
        .does(|arguments| Effect::Deletes {
            paths: arguments.starting_at(0),
            are_trees: false,
        }),
        Builtin {
            name: "delete_recursive",
            forms: &[Form::always("[path]...")],
            summary: "Deletes trees without following symlinks, and gives how many are wholly gone. A link that is named with a final `/` stays, and the directory behind it is emptied. An absent one is no error.",
            differences: "",
            on_failure: OnFailure::Abort(Some(Cause::Arguments)),
            run: |call| delete(call, delete_tree),
        }
        .does(|arguments| Effect::Deletes {
            paths: arguments.starting_at(0),
            are_trees: true,
        }),
        Builtin {
            name: "rename",
            forms: &[Form::since(44, "from, to")],
            summary: "Moves a file, making the directories that it needs, and gives the new name. A file that was moved already is no error.",
            differences: "",
            on_failure: OnFailure::Abort(Some(Cause::Rename)),
            run: rename,
        }
        .does(|arguments| Effect::Moves {
            from: arguments.at(0),
            to: arguments.at(1),
        }),
        Builtin {
            name: "symlink",
            forms: &[Form::always("target, [link]...")],
            summary: "Makes each link point at the target, replacing files and making directories as needed. Gives `\"t\"`.",
            differences: "until 7.1 it always gave `\"\"`, and from 4.1 a failure aborted. Here the other links are still made.",
            on_failure: OnFailure::False,
            run: symlink,
        }
        .does(|arguments| Effect::Links {
            target: arguments.at(0),
            links: arguments.starting_at(1),
        }),
    ],
};

fn read_file(call: &mut Call<'_, '_>) -> Outcome {
    let name = call.text(0)?;
    let blob = load(call.session.system, &name).unwrap_or_else(|error| {
        call.report(Failure::from(error).routine());
        Blob::Unreadable(as_path(&name).to_owned())
    });
    Ok(Value::Blob(blob))
}

fn load(system: &dyn System, name: &[u8]) -> images::Result<Blob> {
    let name = Name::parse(name)?.resolved(system)?;
    let Location::File(path) = name.location else {
        return Ok(Blob::Bytes(name.load(system)?.0));
    };
    let size = system.open(&path, device::Access::Read)?.size()?;
    // Small files include those in /proc and /sys, which misstate their sizes.
    if size > PIECE as u64 {
        return Ok(Blob::File { path, size });
    }
    Ok(Blob::Bytes(system.read(&path, MAX_STRING_SIZE)?))
}

fn write_value(call: &mut Call<'_, '_>) -> Outcome {
    let [value, name] = call.texts()?;
    let path = as_path(&name).to_owned();
    warn_if_not_mounted(call.session, &path);
    let system = call.session.system;
    if system.kind(&path) == Some(Kind::File) {
        // Kernel settings are regular files, also those under /dev.
        system
            .open(&path, device::Access::Create)?
            .write_at(&value, 0)?;
        return Ok(Value::truth(true));
    }
    let output = Output::open(system, &path, value.len() as u64, || Ok(()))?;
    if output.is_partition {
        output.write(
            &mut &value[..],
            value.len() as u64,
            call.session.options.resources,
        )?;
    } else {
        output.file.write_at(&value, 0)?;
    }
    if output.is_new {
        call.session.label(&path);
    }
    if output.is_partition {
        output.sync()?;
    }
    Ok(Value::truth(true))
}

fn sha1_check(call: &mut Call<'_, '_>) -> Outcome {
    let blob = match call.value(0)? {
        Value::Blob(blob) => blob,
        Value::Text(text) => Blob::Bytes(text),
    };
    let mut candidates = Vec::new();
    for index in 1..call.count() {
        // Anything but a hash matters only as the first, which a mismatch quotes.
        if let Value::Text(text) | Value::Blob(Blob::Bytes(text)) = call.value(index)?
            && (candidates.is_empty() || Sha1::parse(&text).is_some())
        {
            candidates.push(text);
        }
    }
    let session = &*call.session;
    if let Some(failure) = blob.absence(session.package) {
        return Err(failure.routine().into());
    }
    let (mut reader, size) = blob.open(session.system, session.package)?;
    let (mut hasher, mut buffer) = (
        Hasher::default(),
        vec![0; size.clamp(1, PIECE as u64) as usize],
    );
    while let count @ 1.. = parallel::fill(&mut reader, &mut buffer)? {
        hasher.add(&buffer[..count]);
    }
    let found = hasher.finish();
    if call.count() == 1 {
        return Ok(Value::text(found.to_string()));
    }
    let first = candidates.first().map_or(&b"a hash"[..], Vec::as_slice);
    let mismatch = Failure::new(format!("expected {}\nfound {found}", shown(first))).routine();
    let matching = candidates
        .into_iter()
        .find(|candidate| Sha1::parse(candidate) == Some(found));
    Ok(Value::Text(matching.ok_or(mismatch)?))
}

/// `remove` says whether the path itself is gone.
fn delete(
    call: &mut Call<'_, '_>,
    remove: fn(&dyn System, &Path) -> device::Result<bool>,
) -> Outcome {
    let (system, mut count) = (call.session.system, 0);
    for name in call.texts_from(0)? {
        let path = as_path(&name);
        // On a read-only filesystem, deleting what is absent would blame the filesystem.
        let is_absent = |error: std::io::Error| {
            matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
        };
        if system.symlink_metadata(path).is_err_and(is_absent) {
            continue;
        }
        match remove(system, path) {
            Ok(is_gone) => count += usize::from(is_gone),
            // Scripts empty a mount point by deleting it, and pass directories to `delete` just in case.
            Err(error)
                if matches!(
                    error.source.kind(),
                    ErrorKind::ResourceBusy | ErrorKind::IsADirectory
                ) =>
            {
                call.report(Failure::from(error).routine());
            }
            Err(error) => call.report(error),
        }
    }
    Ok(Value::text(count.to_string()))
}

fn delete_tree(system: &dyn System, given: &Path) -> device::Result<bool> {
    let (name, plain) = (
        given.as_os_str().as_encoded_bytes(),
        given.components().as_path(),
    );
    let is_link = system
        .symlink_metadata(plain)
        .is_ok_and(|found| found.kind == Kind::Symlink);
    // As for the kernel, `link/` and `directory/.` lead inside, and cannot be removed themselves.
    let only_empties = name.ends_with(b"/.") || (is_link && name.ends_with(b"/"));
    let root = if only_empties {
        system.canonical(plain).context("find", plain)?
    } else {
        plain.to_owned()
    };
    system.walk(&root, &mut |path, metadata| {
        if only_empties && path == root {
            return Ok(());
        }
        let removed = match metadata.kind {
            Kind::Directory => system.remove_directory(path),
            _ => system.remove_file(path),
        };
        removed.context("delete", path)
    })?;
    Ok(!only_empties)
}

fn rename(call: &mut Call<'_, '_>) -> Outcome {
    let (from, name) = (
        call.path(0, "the old name")?,
        call.required(1, "the new name")?,
    );
    let (system, to) = (call.session.system, as_path(&name));
    if system.symlink_metadata(&from).is_err() && system.symlink_metadata(to).is_ok() {
        return Ok(Value::Text(name));
    }
    if system.symlink_metadata(&from).context("find", &from)?.kind == Kind::File {
        images::refuse_device_path(system, to)?;
    }
    warn_if_not_mounted(call.session, to);
    call.session.make_directories(parent_of(to))?;
    system
        .rename(&from, to)
        .context("move", &from)
        .map_err(|error| {
            let failure = Failure::from(error);
            Failure {
                message: format!("{}\nThe new name is {}", failure.message, shown_path(to)),
                ..failure
            }
        })?;
    Ok(Value::Text(name))
}

fn symlink(call: &mut Call<'_, '_>) -> Outcome {
    let (target, mut are_all_made) = (call.text(0)?, true);
    for name in call.texts_from(1)? {
        if let Err(error) = make_link(call.session, as_path(&target), as_path(&name)) {
            call.report(Failure::from(error).because(Cause::Symlink));
            are_all_made = false;
        }
    }
    Ok(Value::truth(are_all_made))
}

fn make_link(session: &mut Session<'_>, target: &Path, link: &Path) -> device::Result<()> {
    let system = session.system;
    if target.as_os_str().is_empty() {
        // The kernel would refuse it only after the old file had gone.
        return Err(std::io::Error::other("its target is empty")).context("create the link", link);
    }
    warn_if_not_mounted(session, link);
    session.make_directories(parent_of(link))?;
    system.remove_if_present(link)?;
    system
        .symlink(target, link)
        .context("create the link", link)?;
    // Many filesystems have no labels.
    if let Some(label) = session.file_contexts().lookup_link(link)
        && let Err(error) = labels::set_label(system, link, label)
    {
        log::warn!("{error}");
    }
    Ok(())
}
