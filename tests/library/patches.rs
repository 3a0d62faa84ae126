//! The patch formats, and the older ways to apply them.

use std::io::Write;
use std::process::{Command, Stdio};

use edify::patch::{Error, apply};
use fastrand::Rng;

use crate::install;
use crate::support::available;
use crate::support::model::{Disk, Fate, Model, Operation, PACKAGE};
use crate::support::package::{Zip, patch, random_bytes, raw_patch, sha1};

pub fn filtered(command: &str, input: &[u8]) -> Vec<u8> {
    let mut child = Command::new("sh")
        .args(["-ec", command])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let output = std::thread::scope(|scope| {
        scope.spawn(move || stdin.write_all(input).unwrap());
        child.wait_with_output().unwrap()
    });
    assert!(output.status.success());
    output.stdout
}

/// Text with matches of every length and distance. The generator is spelt out, since hashes pin its output.
fn prose(size: usize) -> Vec<u8> {
    let (mut state, mut text) = (1u64, Vec::new());
    while text.len() < size {
        state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1_442_695_040_888_963_407);
        let word = (state >> 33) % (1 + (state >> 20) % 3000);
        write!(text, "{:x} ", word * word * 7919).unwrap();
    }
    text.truncate(size);
    text
}

fn deflate(data: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::DeflateEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(data).unwrap();
    encoder.finish().unwrap()
}

/// A normal chunk (`HEAD` to `head`), a deflate chunk and a raw one (`tail`). Returns the source too.
fn image_patch(old: &[u8], new: &[u8], level: i32) -> (Vec<u8>, Vec<u8>) {
    let (compressed, first) = (deflate(old), patch(b"HEAD", b"head"));
    let header_size = 12 + 28 + 64 + 12;
    let longs = |numbers: &[usize]| -> Vec<u8> {
        numbers
            .iter()
            .flat_map(|&number| (number as u64).to_le_bytes())
            .collect()
    };
    let words = |numbers: &[i32]| -> Vec<u8> {
        numbers
            .iter()
            .flat_map(|number| number.to_le_bytes())
            .collect()
    };
    let parts = [
        b"IMGDIFF2".to_vec(),
        words(&[3, 0]),
        longs(&[0, 4, header_size]),
        words(&[2]),
        longs(&[
            4,
            compressed.len(),
            header_size + first.len(),
            old.len(),
            new.len(),
        ]),
        words(&[level, 8, -15, 8, 0, 3, 4]),
        b"tail".to_vec(),
        first,
        patch(old, new),
    ];
    ([b"HEAD", &compressed[..]].concat(), parts.concat())
}

#[test]
fn deflate_chunks_come_out_as_stock_zlib_makes_them() {
    // Taken from zlib 1.2.13, through Python's binding.
    for (level, size, hash) in [
        (6, 992_506, "e2ab78407f8e2acae9fd5724176fdee06c7d0988"),
        (9, 991_484, "e8d17365bb54eb48ef3cb98bec822d50a9e3bc3c"),
    ] {
        let (source, patch) = image_patch(&prose(1000), &prose(3 << 20), level);
        let result = apply(&source, &patch, size + 8).unwrap();
        let chunk = result
            .strip_prefix(b"head")
            .unwrap()
            .strip_suffix(b"tail")
            .unwrap();
        assert_eq!(sha1(chunk), hash);
    }
}

#[test]
fn a_patch_from_the_bsdiff_program_applies() {
    if !available(&["bsdiff"]) {
        return;
    }
    let (folder, old) = (tempfile::tempdir().unwrap(), prose(300_000));
    let new = [
        &old[200_000..],
        b"inserted",
        &old[..150_000].to_ascii_uppercase(),
    ]
    .concat();
    std::fs::write(folder.path().join("old"), &old).unwrap();
    let patch = filtered(
        &format!(
            "cd {}; cat >new; bsdiff old new patch; cat patch",
            folder.path().display()
        ),
        &new,
    );
    assert_eq!(
        apply(
            &old,
            &[&patch[..], b"unrelated bytes"].concat(),
            new.len() as u64
        ),
        Ok(new)
    );
}

#[test]
fn bsdf2_mixes_its_compressions() {
    if !available(&["brotli", "bzip2"]) {
        return;
    }
    let control = filtered("brotli", &[2u64, 3, 0].map(u64::to_le_bytes).concat());
    let (differences, extra) = (filtered("bzip2", &[1, 1]), filtered("brotli", b"xyz"));
    let lengths = [control.len() as u64, differences.len() as u64, 5]
        .map(u64::to_le_bytes)
        .concat();
    assert_eq!(
        apply(
            b"ab",
            &[
                &b"BSDF2\x02\x01\x02"[..],
                &lengths,
                &control,
                &differences,
                &extra
            ]
            .concat(),
            5
        )
        .unwrap(),
        b"bcxyz"
    );
}

#[test]
fn source_bytes_out_of_range_count_as_zero() {
    let patch = raw_patch(6, &[[0, 0, -2], [6, 0, i64::MAX]], &[1; 6], b"");
    assert_eq!(apply(b"ab", &patch, 6).unwrap(), b"\x01\x01bc\x01\x01");
}

#[test]
fn bad_patches_are_named() {
    let damaged = Error::Damaged;
    for (patch, error) in [
        (b"IMGDIFF1....".to_vec(), Error::UnknownFormat),
        (
            raw_patch(1 << 50, &[], b"", b""),
            Error::WrongSize {
                expected: 2,
                found: 1 << 50,
            },
        ),
        (
            raw_patch(2, &[[-1, 0, 0]], b"", b""),
            damaged("a length is negative"),
        ),
        (
            raw_patch(2, &[[i64::MAX, i64::MAX, 0]], b"", b""),
            damaged("it runs past its stated size"),
        ),
        (
            raw_patch(2, &[[0, 2, 0]], b"", b"a"),
            damaged("a compressed stream is invalid or cut short"),
        ),
        (
            raw_patch(2, &[[0; 3]; 5000], b"", b""),
            damaged("it makes no progress"),
        ),
        (
            b"IMGDIFF2\xff\xff\xff\xff\x01\0\0\0".to_vec(),
            damaged("it has a chunk of an unknown type"),
        ),
        (
            b"IMGDIFF2\x01\0\0\0\x03\0\0\0\x03\0\0\0abc".to_vec(),
            Error::TooMuchOutput(2),
        ),
    ] {
        assert_eq!(apply(b"ab", &patch, 2), Err(error));
    }
    assert_eq!(apply(b"", b"", 1 << 40), Err(Error::TooLarge(1 << 40)));
}

#[test]
fn a_mutated_patch_gives_the_right_size_or_an_error() {
    let (source, patch) = image_patch(b"old old old", b"new", 6);
    let size = (0..40)
        .find(|&size| apply(&source, &patch, size).is_ok())
        .unwrap();
    let rng = &mut Rng::with_seed(3);
    for _ in 0..5000 {
        let (mut mutated, at) = (patch.clone(), rng.usize(..patch.len()));
        mutated[at] = random_bytes(rng, 1)[0];
        assert!(
            apply(&source, &mutated, size)
                .ok()
                .is_none_or(|result| result.len() as u64 == size)
        );
    }
}

#[test]
fn apply_patch_picks_the_patch_by_the_source_in_both_forms() {
    let (old, other, new) = (sha1("old"), sha1("other"), sha1("newer"));
    let script = format!(
        "assert(apply_patch(/system/a, /system/b, {new}, 5, {other}:/absent, {old}:/tmp/p),
         apply_patch_check(\"EMMC:/dev/block/by-name/boot:5:{new}:3:{old}\"),
         apply_patch(\"EMMC:/dev/block/by-name/boot:5:{other}:3:{old}\", \"-\", {new}, 5, {other}, read_file(/system/a), {old}, read_file(/tmp/p)));
         ui_print(read_file(/system/a), read_file(/system/b), read_file(\"EMMC:/dev/block/by-name/boot:5:{new}\"))"
    );
    let disk = Disk::default()
        .with_file("/system/a", "old")
        .with_file("/tmp/p", patch(b"old", b"newer"))
        .with_partition("boot", "old.....");
    let (seen, disk) = install(disk, &Zip::script(script));
    seen.expect(0, "oldnewernewer");
    assert_eq!(
        (disk.partition("boot"), disk.files_under("/cache").len()),
        (&b"newer..."[..], 0)
    );
}

#[test]
fn files_with_a_backup_are_left_alone() {
    let hash = sha1("x");
    let script = format!(
        "apply_patch_check(/system/gone, {hash}) && abort(); collect_backup_data(/tmp/backup);
         assert(apply_patch_check(/system/hosts, {hash}), apply_patch_check(/system/gone, {hash}),
                apply_patch(/system/hosts, \"-\", {hash}, 1, {hash}:/p), apply_patch(/system/gone, \"-\", {hash}, 1, {hash}:/p));"
    );
    let (seen, disk) = install(
        Disk::default()
            .with_file("/system/hosts", "mine")
            .with_file("/tmp/backup/system/hosts", ""),
        &Zip::script(script),
    );
    seen.expect(
        0,
        "apply_patch_check: cannot open /system/gone: No such file or directory",
    );
    assert_eq!(*disk.contents("/system/hosts").unwrap().data, b"mine");
}

#[test]
fn a_failed_patch_never_costs_the_only_copy_of_a_file() {
    let (old, large) = (sha1("old"), vec![b'x'; 5000]);
    let script = format!(
        "apply_patch(/system/a, \"-\", {}, 5000, {old}, package_extract_file(a));
         apply_patch(/vendor/b, \"-\", {}, 3, {}, package_extract_file(b));",
        sha1(&large),
        sha1("new"),
        sha1("two")
    );
    let zip = Zip::script(script)
        .stored("a", patch(b"old", &large))
        .stored("b", patch(b"two", b"new"));
    let disk = Disk::default()
        .with_file(PACKAGE, zip.bytes())
        .with_file("/system/a", "old")
        .with_file("/vendor/b", "two");
    let disk = disk
        .with_capacity("/system", 4096)
        .with_capacity("/vendor", 4096);
    for (is_broken, copy, b) in [
        (false, "/system/a", b"new"),
        (true, "/cache/saved.file", b"two"),
    ] {
        let model = Model::watched(disk.clone(), move |event| match event.operation {
            Operation::Write if is_broken && event.path.starts_with("/system") => {
                Fate::Fails(nix::errno::Errno::EIO)
            }
            _ => Fate::Happens,
        });
        let (screen, disk) = (model.install(&Model::options()).screen(), model.disk());
        assert_eq!(
            screen.contains("/cache/saved.file is in use: it holds the only copy of /system/a"),
            is_broken
        );
        assert!(
            *disk.contents(copy).unwrap().data == b"old"
                && *disk.contents("/vendor/b").unwrap().data == b
        );
    }
}
