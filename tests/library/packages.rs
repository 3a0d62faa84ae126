//! Zips as they are really made, and as they get damaged.

use std::io::{Cursor, Write};
use std::path::Path;
use std::process::Command;
use std::sync::{Arc, Mutex};

use edify::package::{BlockMap, Package, SCRIPT_ENTRY};
use fastrand::Rng;
use zip::write::{SimpleFileOptions, ZipWriter};

use crate::support::available;
use crate::support::model::{Disk, Fate, Model, Operation, PACKAGE};
use crate::support::package::{Zip, blocks, random_bytes};
use crate::{install, install_bytes};

const SCRIPT: &str =
    "package_extract_dir(system, /system) || abort(); ui_print(read_file(\"/system/é/b\"));";

fn text() -> String {
    "text ".repeat(60)
}

#[track_caller]
fn installs(zip: &[u8]) {
    let (seen, disk) = install_bytes(Disk::default(), zip);
    seen.expect(0, &text());
    assert_eq!(disk.files_under("/system"), [Path::new("/system/é/b")]);
}

#[track_caller]
fn refused(zip: &[u8], status: i32, message: &str) {
    install_bytes(Disk::default(), zip)
        .0
        .expect(status, &format!("Error: {message}\nNothing was changed."));
}

/// Runs a command in a package's folder, and returns the `../out.zip` that it makes.
fn zipped_by(command: &str) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let source = folder.path().join("rom");
    for (name, data) in [
        (SCRIPT_ENTRY, format!("{SCRIPT}{}", " ".repeat(999))),
        ("system/é/b", text()),
    ] {
        std::fs::create_dir_all(source.join(name).parent().unwrap()).unwrap();
        std::fs::write(source.join(name), data).unwrap();
    }
    let output = Command::new("sh")
        .args(["-ec", command])
        .env("LC_ALL", "C.UTF-8")
        .current_dir(source)
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    std::fs::read(folder.path().join("out.zip")).unwrap()
}

#[test]
fn zips_from_other_tools_install_alike() {
    if !available(&["zip", "7z"]) {
        return;
    }
    for command in [
        "zip -r ../out.zip .",
        "zip -r0D ../out.zip .",
        "zip -r -fz ../out.zip .",
        "zip -r - . | cat >../out.zip",
        "zip -r ../out.zip . && yes 'signed by SignApk' | head -c 60000 | zip -z ../out.zip",
        "7z a -tzip -mx9 ../out.zip .",
    ] {
        installs(&zipped_by(command));
    }
}

#[test]
fn what_cannot_be_read_is_named() {
    if !available(&["zip", "7z"]) {
        return;
    }
    let unsupported = format!(
        "{SCRIPT_ENTRY} uses the unsupported compression method 14 (LZMA).\nZip the package again with Deflate or Store."
    );
    refused(
        &zipped_by("7z a -tzip -mm=LZMA ../out.zip ."),
        5,
        &unsupported,
    );
    let encrypted =
        format!("{SCRIPT_ENTRY} is encrypted. Zip the package again without a password.");
    refused(&zipped_by("zip -r -P secret ../out.zip ."), 5, &encrypted);
    refused(
        &zipped_by("7z a -tzip -psecret -mem=AES256 ../out.zip ."),
        5,
        &encrypted,
    );
    let wrapped = "the package is wrapped in the folder rom/\nZip the folder's contents, so that META-INF is at the top.";
    refused(&zipped_by("cd .. && zip -r out.zip rom"), 4, wrapped);
}

#[test]
fn names_from_windows_and_macos_mean_the_same() {
    let windows = Zip::default()
        .deflated(&SCRIPT_ENTRY.replace('/', "\\"), SCRIPT)
        .stored("system\\é\\", "")
        .deflated("system\\é\\b", text());
    installs(&windows.bytes());
    let dotted = Zip::default().stored(
        &format!("./{SCRIPT_ENTRY}"),
        SCRIPT.replace("(system", "(\"./system/\""),
    );
    installs(
        &dotted
            .stored("./system/é/b", text())
            .stored("__MACOSX/system/._b", "")
            .bytes(),
    );
}

#[test]
fn a_streamed_zip64_installs() {
    let mut zip = ZipWriter::new_stream(Cursor::new(Vec::new()));
    for (name, data) in [(SCRIPT_ENTRY, SCRIPT.into()), ("system/é/b", text())] {
        zip.start_file(name, SimpleFileOptions::default().large_file(true))
            .unwrap();
        zip.write_all(data.as_bytes()).unwrap();
    }
    installs(&zip.finish().unwrap().into_inner().into_inner());
}

#[test]
fn what_is_no_package_is_named() {
    refused(b"<html>", 3, "/tmp/package.zip is not a zip file");
    // The download stops just after an app, which is a whole zip of its own.
    let whole = Zip::script("a")
        .stored("app.apk", Zip::script("b").bytes())
        .stored("more", [0; 500])
        .bytes();
    refused(
        &whole[..500],
        3,
        "the zip /tmp/package.zip is truncated at 500 bytes, or its end is damaged.\nDownload or copy it again.",
    );
    refused(
        &Zip::default().stored("payload.bin", "").bytes(),
        4,
        "this is an A/B package (payload.bin), which has no edify script",
    );
    let misnamed = format!("{SCRIPT_ENTRY}.txt");
    refused(
        &Zip::default().stored(&misnamed, "").bytes(),
        4,
        &format!("the package has no {SCRIPT_ENTRY}\nIt has {misnamed}: rename that."),
    );
    let huge = Zip::default().deflated(SCRIPT_ENTRY, vec![b' '; (32 << 20) + 1]);
    refused(
        &huge.bytes(),
        5,
        &format!("{SCRIPT_ENTRY} has 33554433 bytes; the limit is 33554432"),
    );
}

#[test]
fn a_flipped_bit_anywhere_never_gets_wrong_bytes_written() {
    let script = "package_extract_file(i, /dev/boot) && package_extract_dir(d, /system) || abort()";
    let image = random_bytes(&mut Rng::with_seed(1), 40).repeat(9);
    let zip = Zip::default()
        .deflated(SCRIPT_ENTRY, script)
        .deflated("i", &image)
        .stored("d/f", "new")
        .bytes();
    let mut failures = 0;
    for bit in 0..zip.len() * 8 {
        let mut damaged = zip.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        let (seen, disk) = install_bytes(
            Disk::default()
                .with_file("/dev/boot", [0; 360])
                .with_file("/system/f", "old"),
            &damaged,
        );
        let (boot, file) = (
            &disk.contents("/dev/boot").unwrap().data,
            &disk.contents("/system/f").unwrap().data,
        );
        assert!(
            **boot == image || (seen.status != 0 && **boot == [0; 360]),
            "bit {bit}"
        );
        assert!(**file == b"old" || **file == b"new", "bit {bit}");
        failures += usize::from(seen.status != 0);
    }
    assert!(failures > 1000);
}

#[test]
fn a_damaged_entry_stops_a_tree_before_its_first_file() {
    let mut zip = Zip::script("package_extract_dir(d, /system) || abort(no)")
        .stored("d/a", "fine")
        .stored("d/b", "target")
        .bytes();
    let at = zip
        .windows(6)
        .position(|window| window == b"target")
        .unwrap();
    zip[at] = b'T';
    let (seen, disk) = install_bytes(Disk::default(), &zip);
    let (found, expected) = (crc32fast::hash(b"Target"), crc32fast::hash(b"target"));
    let message = format!(
        "d/b is damaged in the package: its CRC is {found:08x}, not {expected:08x}.\nDownload or copy the package again."
    );
    seen.expect(
        7,
        &format!("package_extract_dir: {message}\nno\nAborted at line 1 of updater-script."),
    );
    assert!(disk.files_under("/system").is_empty());
}

#[test]
fn opening_reads_only_the_end_of_the_zip() {
    let zip = (0..500).fold(Zip::script("a"), |zip, number| {
        zip.stored(&format!("f{number}"), blocks("a"))
    });
    let reads = Arc::new(Mutex::new(0));
    let counter = reads.clone();
    let model = Model::watched(
        Disk::default().with_file(PACKAGE, zip.bytes()),
        move |event| {
            *counter.lock().unwrap() += usize::from(event.operation == Operation::Read);
            Fate::Happens
        },
    );
    assert_eq!(
        Package::open(&model, Path::new(PACKAGE))
            .unwrap()
            .entries()
            .len(),
        501
    );
    assert!(*reads.lock().unwrap() < 10);
}

#[test]
fn a_package_is_read_through_its_block_map() {
    let rng = &mut Rng::with_seed(2);
    let data = random_bytes(rng, 20_000);
    let zip = Zip::script("package_extract_file(a, /tmp/a)")
        .stored("a", &data)
        .bytes();
    let mut places: Vec<usize> = (0..60).collect();
    rng.shuffle(&mut places);
    let (mut device, count) = (vec![0; 60 * 512], zip.len().div_ceil(512));
    let mut map = format!(
        "/dev/block/by-name/data\r\n{} 512\r\n{count}\r\n",
        zip.len()
    );
    for (piece, place) in zip.chunks(512).zip(places) {
        device[place * 512..][..piece.len()].copy_from_slice(piece);
        map += &format!("{place} {}\r\n", place + 1);
    }
    let model = Model::new(
        Disk::default()
            .with_partition("data", device)
            .with_file("/cache/block.map", map),
    );
    let mut options = Model::options();
    options.package = "@/cache/block.map".into();
    model.install(&options).expect(0, "");
    assert_eq!(*model.disk().contents("/tmp/a").unwrap().data, data);
}

#[test]
fn a_bad_block_map_is_explained() {
    for (map, problem) in [
        (
            "d\n0 4096\n1\n0 1",
            "line 2 should give the file size and the block size",
        ),
        ("d\n10 4096\n2\n0 1", "it states 2 ranges and has 1"),
        ("d\n10 4096\n1\n1 1", "line 4 is not a range of blocks"),
        (
            "d\n10 4096\n1\n0 18446744073709551615",
            "line 4 is not a range of blocks",
        ),
        (
            "d\n5000 4096\n1\n0 1",
            "its ranges hold 1 blocks; the package needs 2",
        ),
    ] {
        assert_eq!(BlockMap::parse(map.as_bytes()), Err(problem.into()));
    }
}

#[test]
fn only_what_stock_may_delete_makes_room_and_never_in_vain() {
    let cache = [
        "/cache/a",
        "/cache/b",
        "/cache/recovery/last_log",
        "/cache/recovery/otatest/c",
    ];
    let disk = || {
        cache.iter().fold(
            Disk::default().with_capacity("/cache", 4 * 4096),
            |disk, path| disk.with_file(path, "x"),
        )
    };
    for (blocks, left) in [
        (1, &cache[1..]),
        (3, &cache[2..3]),
        (4, &[]),
        (5, &cache[..]),
    ] {
        let (seen, disk) = install(
            disk(),
            &Zip::script(format!("apply_patch_space({}) || abort()", blocks * 4096)),
        );
        assert_eq!(
            (seen.status == 0, disk.files_under("/cache")),
            (blocks < 5, left.iter().map(Into::into).collect())
        );
    }
}

#[test]
fn over_sideload_only_a_huge_entry_is_checked_as_it_streams() {
    let script = "assert(block_image_update(/dev/s, package_extract_file(list), new, list))";
    let zip = |size: usize| {
        let zip = Zip::script(script).stored("list", "4\n1\n0\n0\nnew 2,0,1");
        let mut bytes = zip.stored("new", vec![b'n'; size]).bytes();
        bytes[size - 1] = b'!';
        bytes
    };
    let limit = edify::package::SIDELOAD_CHECK_LIMIT as usize;
    for (path, size, result) in [
        ("/sideload/package.zip", limit, "x"),
        ("/sideload/package.zip", limit + 1, "n"),
        (PACKAGE, limit + 1, "x"),
    ] {
        let model = Model::new(
            Disk::default()
                .with_file("/dev/s", blocks("x"))
                .with_file(path, zip(size)),
        );
        let mut options = Model::options();
        options.package = path.into();
        let screen = model.install(&options).screen();
        assert!(
            screen.starts_with("block_image_update: new is damaged"),
            "{screen}"
        );
        assert!(
            *model.disk().contents("/dev/s").unwrap().data == blocks(result),
            "{path} {size}"
        );
    }
}

#[test]
fn too_many_entries_are_refused() {
    let zip = (0..edify::package::MAX_ENTRIES).fold(Zip::script("a"), |zip, number| {
        zip.stored(&number.to_string(), "")
    });
    refused(
        &zip.bytes(),
        3,
        "the package has 500001 entries; the limit is 500000",
    );
}
