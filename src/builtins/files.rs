//! Reading, writing, renaming and deleting files.

use std::io::ErrorKind;
use std::path::Path;

use super::{Builtin, Family, Form, OnFailure};
use crate::device::{self, Context, Kind, System, parent_of};
use crate::images::{self, Location, Name, Output};
use crate::recovery::Cause;
use crate::script::MAX_STRING_SIZE;
use crate::session::{Blob, Call, Failure, Outcome, Value, warn_if_not_mounted};
use crate::support::digest::{Hasher, Sha1};
use crate::support::parallel::{self, PIECE};
use crate::support::text::{as_path, shown, shown_path};

pub const FAMILY: Family = Family {
    title: "Files",
    builtins: &[
        Builtin {
            name: "read_file",
            forms: &[Form::since(22, "file")],
            summary: "Gives a file's contents, as a value that serves as a string or a blob. It also takes the [partition names](language.md#partition-names) of `apply_patch`.",
            differences: "an unreadable file acts as `\"\"`, but `sha1_check` of it gives `\"\"` too, not the hash of nothing.",
            on_failure: OnFailure::False,
            run: read_file,
        },
        Builtin {
            name: "write_value",
            forms: &[Form::since(71, "value, file")],
            summary: "Writes a string to a file, and gives `\"t\"`.",
            differences: "never creates a file in `/dev` outside `/dev/tmp`.",
            on_failure: OnFailure::False,
            run: write_value,
        },
        Builtin {
            name: "sha1_check",
            forms: &[Form::between(22, 90, "data, [sha1]...")],
            summary: "Gives the data's SHA-1. With hashes to check against, it gives the one that matches as it was written; malformed ones are skipped.",
            differences: "",
            on_failure: OnFailure::False,
            run: sha1_check,
        },
        Builtin {
            name: "delete",
            forms: &[Form::always("[path]...")],
            summary: "Deletes files, and gives how many it deleted. An absent one is no error.",
            differences: "",
            on_failure: OnFailure::Abort(Some(Cause::Arguments)),
            run: |call| {
                delete(call, |system, path| {
                    system.remove_file(path).context("delete", path)
                })
            },
        },
        Builtin {
            name: "delete_recursive",
            forms: &[Form::always("[path]...")],
            summary: "Deletes trees without following symlinks, and gives how many are wholly gone. An absent one is no error.",
            differences: "",
            on_failure: OnFailure::Abort(Some(Cause::Arguments)),
            run: |call| delete(call, delete_tree),
        },
        Builtin {
            name: "rename",
            forms: &[Form::since(44, "from, to")],
            summary: "Moves a file, making the directories that it needs, and gives the new name. A file that was moved already is no error.",
            differences: "",
            on_failure: OnFailure::Abort(Some(Cause::Rename)),
            run: rename,
        },
        Builtin {
            name: "symlink",
            forms: &[Form::always("target, [link]...")],
            summary: "Makes each link point at the target, replacing files and making directories as needed. Gives `\"t\"`.",
            differences: "until 7.1 it gave `\"\"`, and until 4.0 a failure was only logged.",
            on_failure: OnFailure::Abort(Some(Cause::Symlink)),
            run: symlink,
        },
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
    let name = Name::parse(name)?;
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
    let (value, path) = (call.text(0)?, call.path(1, "the file")?);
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
    output.file.write_at(&value, 0)?;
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
    let candidates = call.texts_from(1)?;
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
    let Some(first) = candidates.first() else {
        return Ok(Value::text(found.to_string()));
    };
    let mismatch = Failure::new(format!("expected {}\nfound {found}", shown(first))).routine();
    let matching = candidates
        .into_iter()
        .find(|candidate| Sha1::parse(candidate) == Some(found));
    Ok(Value::Text(matching.ok_or(mismatch)?))
}

fn delete(
    call: &mut Call<'_, '_>,
    remove: fn(&dyn System, &Path) -> device::Result<()>,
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
            Ok(()) => count += 1,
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

fn delete_tree(system: &dyn System, root: &Path) -> device::Result<()> {
    // Without its trailing slash, a link to a directory is only a link.
    system.walk(root.components().as_path(), &mut |path, metadata| {
        let removed = match metadata.kind {
            Kind::Directory => system.remove_directory(path),
            _ => system.remove_file(path),
        };
        removed.context("delete", path)
    })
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
    let (target, system) = (call.path(0, "the target")?, call.session.system);
    let names = call.texts_from(1)?;
    let make = |name: &Vec<u8>| {
        let link = as_path(name);
        warn_if_not_mounted(call.session, link);
        call.session.make_directories(parent_of(link))?;
        system.remove_if_present(link)?;
        system
            .symlink(&target, link)
            .context("create the link", link)?;
        call.session.label(link);
        Ok(())
    };
    // As in stock, one bad link does not keep the others from being made.
    let outcomes: Vec<device::Result<()>> = names.iter().map(make).collect();
    outcomes.into_iter().collect::<device::Result<()>>()?;
    Ok(Value::truth(true))
}
