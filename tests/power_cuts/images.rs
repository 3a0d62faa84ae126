//! Patches to whole files and partitions, and extraction.

use std::path::Path;
use std::sync::Arc;

use edify::device::Kind;
use fastrand::Rng;

use crate::support::model::{Change, Disk, Event, Model, PACKAGE};
use crate::support::package::{Zip, patch, random_bytes, sha1};
use crate::trial::{Tally, Trial, assert_needed, no_omission};

const OWNER: [u32; 3] = [0o750, 1000, 2000];
const FILES: [&str; 3] = ["/system/a", "/system/lib/b", "/system/same_as_a"];

/// A file-based incremental: three files, two of them alike, and two partitions that are alike.
pub fn trial(rng: &mut Rng) -> Trial {
    let mut pair = || {
        [(); 2].map(|()| {
            let size = rng.usize(5000..12_000);
            random_bytes(rng, size)
        })
    };
    let ([old_a, new_a], [old_b, new_b], [old_boot, new_boot]) = (pair(), pair(), pair());
    let files = [
        (old_a.clone(), new_a.clone()),
        (old_b, new_b),
        (old_a, new_a),
    ];
    let (mut checks, mut patches, mut entries, mut start) =
        (String::new(), String::new(), Vec::new(), Disk::default());
    for (path, (old, new)) in FILES.iter().zip(&files) {
        let (from, to, entry) = (sha1(old), sha1(new), format!("patch{path}"));
        checks += &format!("assert(apply_patch_check({path}, {to}, {from}));\n");
        patches += &format!(
            "assert(apply_patch({path}, \"-\", {to}, {}, {from}, package_extract_file({entry})));\n",
            new.len()
        );
        entries.push((entry, patch(old, new)));
        let node = start.put(path, Kind::File, old);
        node.change(Change::Owner(OWNER));
        node.sync();
    }
    for name in ["boot_a", "boot_b"] {
        let [source, target] = [&old_boot, &new_boot].map(|data| {
            format!(
                "\"EMMC:/dev/block/by-name/{name}:{}:{}\"",
                data.len(),
                sha1(data)
            )
        });
        checks += &format!("assert(patch_partition_check({target}, {source}));\n");
        patches += &format!(
            "assert(patch_partition({target}, {source}, package_extract_file(boot.p)));\n"
        );
        start = start.with_partition(name, [&old_boot[..], &[0; 8000]].concat());
    }
    let zip = Zip::script(format!(
        "{checks}assert(apply_patch_space(12288));\n{patches}"
    ))
    .stored("boot.p", patch(&old_boot, &new_boot));
    let zip = entries
        .iter()
        .fold(zip, |zip, (name, data)| zip.stored(name, data));
    // A full system makes each file go through the cache.
    let system_size = if rng.bool() { 3 * 12_288 } else { 1 << 20 };
    let start = start
        .with_file(PACKAGE, zip.bytes())
        .with_capacity("/cache", 12_288)
        .with_capacity("/system", system_size);
    let judge = move |disk: &Disk| {
        let is_patched = |path, new: &[u8]| {
            disk.contents(path)
                .is_some_and(|file| *file.data == new && file.owner == OWNER)
        };
        let is_right = FILES
            .iter()
            .zip(&files)
            .all(|(path, (_, new))| is_patched(path, new))
            && ["boot_a", "boot_b"]
                .iter()
                .all(|name| disk.partition(name).starts_with(&new_boot))
            && disk.files_under("/system").len() == FILES.len();
        is_right
            .then_some(())
            .ok_or_else(|| format!("wrong contents; files: {:?}", disk.files_under("/system")))
    };
    Trial {
        start,
        options: Model::options(),
        judge: Box::new(judge),
        omission: no_omission(),
    }
}

#[test]
fn a_file_based_incremental_survives_any_cut() {
    let mut tally = Tally::default();
    for seed in 0..40 {
        let rng = &mut Rng::with_seed(seed);
        trial(rng)
            .run(rng, &mut tally)
            .unwrap_or_else(|problem| panic!("seed {seed}: {problem}"));
    }
    assert!(tally.cuts > 2000, "{}", tally.cuts);
}

#[test]
fn every_sync_is_needed() {
    fn is_system_directory(event: &Event<'_>) -> bool {
        ["/system", "/system/lib"]
            .map(Path::new)
            .contains(&event.path)
    }
    type Picks = fn(&Event<'_>) -> bool;
    let syncs: [(&str, Picks); 7] = [
        ("the saved copy's sync", |event| {
            event.path == Path::new("/cache/saved.file")
        }),
        ("the sync of /cache", |event| {
            event.path == Path::new("/cache")
        }),
        ("the partition's sync", |event| {
            event.path.starts_with("/dev") && event.has_changed
        }),
        ("a finished partition's sync", |event| {
            event.path.starts_with("/dev") && !event.has_changed
        }),
        ("the new file's sync", |event| {
            event.path.extension().is_some_and(|end| end == "patch")
        }),
        ("the sync after the rename", |event| {
            is_system_directory(event) && event.has_changed
        }),
        ("a finished file's directory sync", |event| {
            is_system_directory(event) && !event.has_changed
        }),
    ];
    for (name, picks) in syncs {
        assert_needed(name, |rng| Trial {
            omission: Arc::new(picks),
            ..trial(rng)
        });
    }
}

#[test]
fn what_was_extracted_is_durable_when_the_call_returns() {
    for (call, path) in [
        ("package_extract_file(d/e/f, /system/f)", "/system/f"),
        ("package_extract_dir(d, /system)", "/system/e/f"),
        (
            "package_extract_file(d/e/f, \"/dev/block/by-name/boot\")",
            "/dev/block/by-name/boot",
        ),
        (
            "write_raw_image(package_extract_file(d/e/f), boot)",
            "/dev/block/by-name/boot",
        ),
    ] {
        let zip = Zip::script(call).deflated("d/e/f", "data");
        let model = Model::new(
            Disk::default()
                .with_file(PACKAGE, zip.bytes())
                .with_partition("boot", "old."),
        );
        model.install(&Model::options()).expect(0, "");
        for seed in 0..50 {
            let after = model.disk().cut(&mut Rng::with_seed(seed));
            assert_eq!(
                after.contents(path).map(|file| &file.data[..]),
                Some(&b"data"[..]),
                "{call}"
            );
        }
    }
}
