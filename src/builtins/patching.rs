//! Patching whole files and partitions.

use std::path::Path;

use super::effects::{Arguments, Effect, Foreseen, ImagePatch};
use super::numbers::leading_integer;
use super::table::Table;
use super::{Builtin, Form, OnFailure};
use crate::device::Kind;
use crate::images::{self, Location, Name, Patched, Patching};
use crate::recovery::Cause;
use crate::session::{
    Blob, Call, Failure, MAX_BLOB_SIZE, Outcome, Session, Stop, Value, resume_state_bytes,
};
use crate::support::digest::Sha1;
use crate::support::text::{as_path, shown};

const RETOUCH: Builtin = Builtin {
    name: "retouch_binaries",
    forms: &[Form::between(40, 40, "[path, sha1]...")],
    summary: "Changes nothing, and gives `\"t\"`.",
    differences: "stock shifted prelinked libraries by a random offset. Libraries that it shifted earlier fail patch checks here.",
    on_failure: OnFailure::Abort(Some(Cause::Arguments)),
    run: |call| call.texts_from(0).map(|_| Value::truth(true)),
};

pub const FAMILY: Table = Table {
    title: "Patching files and partitions",
    entries: &[
        Builtin {
            name: "patch_partition",
            forms: &[Form::since(100, "target, source, patch")],
            summary: "Patches a partition, keeping its old contents in `/cache/saved.file` until the new ones have been read back. Both are named `EMMC:device:size:sha1`. Gives `\"t\"`, also when it was patched already.",
            differences: "",
            on_failure: OnFailure::False,
            run: patch_partition,
        }
        .does(patch_partition_effect),
        Builtin {
            name: "patch_partition_check",
            forms: &[Form::since(100, "target, source")],
            summary: "Gives `\"t\"` if the target is in place, or the source is, or the saved copy is the source.",
            differences: "",
            on_failure: OnFailure::False,
            run: patch_partition_check,
        }
        .does(|arguments| Effect::ChecksImage(arguments.at(1))),
        Builtin {
            name: "apply_patch",
            forms: &[
                Form::between(
                    16,
                    21,
                    "source, target, sha1, size, sha1_and_patch_file, [sha1_and_patch_file]...",
                ),
                Form::between(
                    22,
                    90,
                    "source, target, sha1, size, source_sha1, patch, [source_sha1, patch]...",
                ),
            ],
            summary: "Patches a file or a [named partition](language.md#partition-names) with the patch that suits its hash, and gives `\"t\"`, also when it was patched already. The target `-` is the source. A file keeps the source's owner, mode and label. The hash decides, so the size may be inexact, and only the patch that is used need be in the package. It resumes from `/cache/saved.file`. In the oldest form each patch is `\"sha1:file\"`.",
            differences: "takes file and partition targets in every form, and never deletes a source that is not the target.",
            on_failure: OnFailure::False,
            run: apply_patch,
        }
        .does(apply_patch_effect),
        Builtin {
            name: "apply_patch_check",
            forms: &[Form::between(16, 90, "name, [sha1]...")],
            summary: "Gives `\"t\"` if a file or named partition, or else the saved copy, has one of the hashes. With none, it need only be readable.",
            differences: "also tries the saved copy against the hashes in a partition's name.",
            on_failure: OnFailure::False,
            run: apply_patch_check,
        }
        .does(|arguments| Effect::ChecksImage(arguments.at(0))),
        Builtin {
            name: "apply_patch_space",
            forms: &[Form::always("bytes")],
            summary: "Gives `\"t\"` if the cache has this much room, and always on a `retry`. To make room it deletes unopened files directly in `/cache` and `/cache/recovery/otatest`, and then recovery's logs, oldest first.",
            differences: "resume state counts as room, and nothing is deleted unless that makes enough.",
            on_failure: OnFailure::False,
            run: apply_patch_space,
        }
        .does(|arguments| Effect::NeedsCache(arguments.at(0))),
        Builtin {
            name: "collect_backup_data",
            forms: &[Form::between(44, 51, "directory")],
            summary: "Exempts from patching every file that has a backup under the directory, at its own path there. Once any is exempt, a missing file passes `apply_patch_check` and becomes exempt too. Gives `\"t\"`, also when the directory is absent.",
            differences: "",
            on_failure: OnFailure::False,
            run: collect_backup_data,
        }
        .does(|_| Effect::Exempts),
        RETOUCH.does(|_| Effect::Nothing),
        Builtin {
            name: "undo_retouch_binaries",
            ..RETOUCH
        }
        .does(|_| Effect::Nothing),
    ],
};

fn patch_partition_effect(arguments: Arguments<'_>) -> Effect {
    let stated = |index| {
        let name = arguments
            .at(index)
            .text()
            .and_then(|text| Name::parse(text).ok());
        match name.as_ref().map(|name| &name.contents[..]) {
            Some([(size, hash)]) => [size.to_string(), hash.to_string()].map(Foreseen::of),
            _ => [Foreseen::unknown(), Foreseen::unknown()],
        }
    };
    let ([size, hash], [_, source_hash]) = (stated(0), stated(1));
    Effect::Patches(ImagePatch {
        source: arguments.at(1),
        target: arguments.at(0),
        size,
        hash,
        patches: vec![(source_hash, arguments.at(2))],
        needs_every_patch: true,
    })
}

fn apply_patch_effect(arguments: Arguments<'_>) -> Effect {
    let (mut patches, mut rest) = (Vec::new(), arguments.starting_at(4).into_iter());
    while let Some(hash) = rest.next() {
        let text = hash.text().unwrap_or_default();
        patches.push(match memchr::memchr(b':', text) {
            Some(colon) => (
                Foreseen::of(&text[..colon]),
                Foreseen::of(&text[colon + 1..]),
            ),
            None => (hash, rest.next().unwrap_or_else(Foreseen::unknown)),
        });
    }
    let is_in_place = arguments.at(1).text() == Some(b"-");
    Effect::Patches(ImagePatch {
        source: arguments.at(0),
        target: arguments.at(usize::from(!is_in_place)),
        size: arguments.at(3),
        hash: arguments.at(2),
        patches,
        needs_every_patch: false,
    })
}

fn name(call: &mut Call<'_, '_>, index: usize) -> Result<Name, Stop> {
    let text = call.text(index)?;
    Ok(Name::parse(&text)?.resolved(call.session.system)?)
}

/// A partition with exactly one size and hash.
fn partition(call: &mut Call<'_, '_>, index: usize) -> Result<(Name, u64, Sha1), Stop> {
    let (name, size, hash) = call.parsed(index, "EMMC:DEVICE:SIZE:SHA1", |text| {
        let name = Name::parse(text).ok()?;
        let [(size, hash)] = name.contents[..] else {
            return None;
        };
        Some((name, size, hash))
    })?;
    Ok((name.resolved(call.session.system)?, size, hash))
}

fn patch(
    call: &mut Call<'_, '_>,
    source: &Name,
    (target, target_size, target_hash): (&Location, u64, Sha1),
    patches: Vec<(Sha1, Blob)>,
) -> Outcome {
    let (source_hashes, mut blobs): (Vec<Sha1>, Vec<Blob>) = patches.into_iter().unzip();
    let session = &*call.session;
    let (system, package, resources) = (session.system, session.package, session.options.resources);
    let patching = Patching {
        system,
        source,
        source_hashes: &source_hashes,
        target,
        target_hash,
        target_size,
        resources,
        stranded: session.notes.stranded.as_ref(),
    };
    // Only the patch that is used need be there.
    let patched = patching.run_with(|index| {
        let blob = call.present(blobs.swap_remove(index))?;
        Ok::<_, Stop>(blob.load(system, package, MAX_BLOB_SIZE)?)
    });
    if patched.is_err() && patching.stranded.is_none() && patching.is_stranded() {
        call.session.notes.stranded = Some(source.location.clone());
    }
    if patched? == Patched::Already {
        call.session.notes.patched_sources.extend(source_hashes);
    }
    Ok(Value::truth(true))
}

fn patch_partition(call: &mut Call<'_, '_>) -> Outcome {
    let ((target, size, hash), (source, _, source_hash)) =
        (partition(call, 0)?, partition(call, 1)?);
    let patches = vec![(source_hash, call.blob(2)?)];
    patch(call, &source, (&target.location, size, hash), patches)
}

fn patch_partition_check(call: &mut Call<'_, '_>) -> Outcome {
    let ((target, ..), (source, ..)) = (partition(call, 0)?, partition(call, 1)?);
    if target.load(call.session.system).is_err() {
        images::check(call.session.system, &source, &[])?;
    }
    Ok(Value::truth(true))
}

fn is_backed_up(session: &Session<'_>, name: &Name) -> bool {
    matches!(&name.location, Location::File(path) if session.notes.backed_up.contains(path))
}

fn not_a_hash(text: &[u8]) -> Failure {
    Failure::new(format!("expected a SHA-1, found \"{}\"", shown(text)))
}

/// Whatever follows a target partition's name does not matter.
fn target_location(text: &[u8]) -> images::Result<Location> {
    let head: Vec<_> = text.split(|&byte| byte == b':').take(2).collect();
    let name = Name::parse(text).or_else(|_| Name::parse(&head.join(&b':')))?;
    Ok(name.location)
}

/// The patches from the fifth argument on. One whose hash is malformed suits no source, and is left out.
fn patches(call: &mut Call<'_, '_>) -> Result<Vec<(Sha1, Blob)>, Stop> {
    let (mut patches, mut index, mut text) = (Vec::new(), 4, Vec::new());
    while index < call.count() {
        text = call.text(index)?;
        let mut halves = text.splitn(2, |&byte| byte == b':');
        let source_hash = halves.next().and_then(Sha1::parse);
        let (blob, used) = match halves.next().map(|file| as_path(file).to_owned()) {
            Some(path) => (Blob::File { path, size: 0 }, 1),
            None => (call.possibly_absent_blob(index + 1)?, 2),
        };
        patches.extend(source_hash.map(|hash| (hash, blob)));
        index += used;
    }
    if patches.is_empty() {
        return Err(not_a_hash(&text).into());
    }
    Ok(patches)
}

fn apply_patch(call: &mut Call<'_, '_>) -> Outcome {
    let source = name(call, 0)?;
    let target = match &call.text(1)?[..] {
        b"-" => source.location.clone(),
        text => target_location(text)?.resolved(call.session.system)?,
    };
    let hash = call.text(2)?;
    let size = call.parsed(3, "a size in bytes", leading_integer)?;
    let patches = patches(call)?;
    let hash = Sha1::parse(&hash).ok_or_else(|| not_a_hash(&hash))?;
    if is_backed_up(call.session, &source) {
        log::info!("not patching {}, which has a backup", source.location);
        return Ok(Value::truth(true));
    }
    patch(call, &source, (&target, size, hash), patches)
}

fn apply_patch_check(call: &mut Call<'_, '_>) -> Outcome {
    let name = name(call, 0)?;
    let texts = call.texts_from(1)?;
    // The oldest scripts pass the same "sha1:file" arguments as to apply_patch.
    let hashes: Vec<Sha1> = texts
        .iter()
        .filter_map(|text| Sha1::parse(text.split(|&byte| byte == b':').next()?))
        .collect();
    if let (Some(text), []) = (texts.first(), &hashes[..]) {
        return Err(not_a_hash(text).into());
    }
    let session = &mut *call.session;
    if is_backed_up(session, &name) {
        return Ok(Value::truth(true));
    }
    match (images::check(session.system, &name, &hashes), name.location) {
        (Err(images::Error::Device(error)), Location::File(path))
            if error.is_not_found() && !session.notes.backed_up.is_empty() =>
        {
            session.notes.backed_up.insert(path);
        }
        (checked, _) => checked?,
    }
    Ok(Value::truth(true))
}

fn apply_patch_space(call: &mut Call<'_, '_>) -> Outcome {
    let needed: i128 = call.parsed(0, "a number of bytes", leading_integer)?;
    let needed = u64::try_from(needed)
        .map_err(|_| Failure::new(format!("{needed} is not a number of bytes")))?;
    let system = call.session.system;
    if !call.session.options.is_retry {
        images::make_room(system, needed, resume_state_bytes(system)?)?;
    }
    Ok(Value::truth(true))
}

fn collect_backup_data(call: &mut Call<'_, '_>) -> Outcome {
    let root = as_path(&call.text(0)?).to_owned();
    let (system, backed_up) = (call.session.system, &mut call.session.notes.backed_up);
    if system.kind(&root) == Some(Kind::Directory) {
        system.walk(&root, &mut |path, metadata| {
            let relative = path
                .strip_prefix(&root)
                .ok()
                .filter(|_| metadata.kind != Kind::Directory);
            backed_up.extend(relative.map(|relative| Path::new("/").join(relative)));
            Ok(())
        })?;
    }
    Ok(Value::truth(true))
}
