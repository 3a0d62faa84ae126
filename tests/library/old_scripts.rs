//! Arguments that old updaters took as they came.

use crate::support::model::Disk;
use crate::support::package::{Zip, blocks, patch, sha1};
use crate::{install, run};

#[test]
fn surplus_arguments_are_named_and_not_evaluated() {
    run("ui_print(is_substring(a, ab, abort()))").expect(
        0,
        "Warning: is_substring ignores its arguments past number 2.\nt",
    );
    assert_eq!(run("getprop(a, b)").status, 7);
    assert_eq!(run("is_substring(a)").status, 7);
}

#[test]
fn odd_values_give_what_they_gave() {
    let hash = sha1("abc");
    for (call, value) in [
        (
            format!("sha1_check(abc, package_extract_file(x), {hash})"),
            &*hash,
        ),
        ("sha1_check(abc, package_extract_file(x))".into(), ""),
        ("apply_patch_space(\"0k\")".into(), "t"),
        ("apply_patch_space(\"-1\")".into(), ""),
        ("apply_patch_check(\"EMMC:/dev/a:1:bad\")".into(), ""),
        ("package_extract_dir(a, \"\")".into(), ""),
    ] {
        let seen = run(format!("assert({call} == \"{value}\")"));
        assert_eq!(seen.status, 0, "{seen:?}");
    }
    assert!(run("show_progress(1, 1e2)").commands()[0].ends_with(" 1"));
}

#[test]
fn a_partition_s_name_may_have_stray_fields() {
    let hash = sha1("old");
    for (tail, is_found) in [
        (format!("3:{hash}:"), true),
        (format!(":3:{hash}"), true),
        (format!("3x:{hash}:4"), true),
        (format!("3:{hash}:4:bad"), true),
        (format!("3:{hash}:9000000000:{}", sha1("")), true),
        (format!("4:{hash}:"), false),
        ("3:bad".into(), false),
    ] {
        let zip = Zip::script(format!("assert(apply_patch_check(\"EMMC:boot:{tail}\"))"));
        let (seen, _) = install(Disk::default().with_partition("boot", "old and more"), &zip);
        assert_eq!(seen.status == 0, is_found, "{tail}: {seen:?}");
    }
}

#[test]
fn a_patch_goes_by_its_hashes_alone() {
    let (old, new, other) = (sha1("old"), sha1("newer"), sha1("other"));
    let used = format!("{old}, package_extract_file(p)");
    for (arguments, status, result) in [
        (format!("{new}, 4096, {used}"), 0, "newer"),
        (format!("{new}, 1, {used}"), 0, "newer"),
        (
            format!("{new}, 5b, bad, package_extract_file(p), {used}"),
            0,
            "newer",
        ),
        (
            format!("{new}, 5, {other}, package_extract_file(absent), {used}"),
            0,
            "newer",
        ),
        (format!("{other}, 4096, {used}"), 7, "old"),
        (format!("{new}, 5, bad, package_extract_file(p)"), 7, "old"),
        (
            format!("{new}, 5, {old}, package_extract_file(absent)"),
            7,
            "old",
        ),
    ] {
        let zip = Zip::script(format!("assert(apply_patch(/tmp/f, \"-\", {arguments}))"));
        let zip = zip.stored("p", patch(b"old", b"newer"));
        let (seen, disk) = install(Disk::default().with_file("/tmp/f", "old"), &zip);
        assert_eq!(seen.status, status, "{arguments}: {seen:?}");
        assert_eq!(*disk.contents("/tmp/f").unwrap().data, result.as_bytes());
    }
}

#[test]
fn a_partition_patched_with_an_inexact_size_is_found_done() {
    let (old, new) = (sha1("old"), sha1("newer"));
    let call = format!(
        "apply_patch(\"EMMC:boot:3:{old}:5:{new}\", \"-\", {new}, 7, {old}, package_extract_file(p))"
    );
    let zip = Zip::script(format!("assert({call}, {call})")).stored("p", patch(b"old", b"newer"));
    let (seen, disk) = install(Disk::default().with_partition("boot", "old....."), &zip);
    seen.expect(0, "");
    assert_eq!(disk.partition("boot"), b"newer...");
}

#[test]
fn an_image_that_is_not_raw_is_written_with_a_warning() {
    for (start, form) in [
        (&b"\x3a\xff\x26\xed\x01\0"[..], Some("a sparse image")),
        (b"\x28\xb5\x2f\xfd", Some("compressed with zstd")),
        (b"\x04\x22\x4d\x18", Some("compressed with lz4")),
        (b"\x02\x21\x4c\x18", Some("compressed with lz4")),
        (b"\x1f\x8b\x08\x08", Some("compressed with gzip")),
        (b"\xfd7zXZ\0", Some("compressed with xz")),
        (b"\x1f\x8b\x07\0", None),
        (b"ANDROID!", None),
    ] {
        let script = r#"assert(package_extract_file(i, /tmp/i), write_raw_image(/tmp/i, boot),
            package_extract_file(i, "/dev/block/by-name/boot"))"#;
        let disk = Disk::default().with_partition("boot", blocks("x"));
        let (seen, disk) = install(disk, &Zip::script(script).deflated("i", start));
        let screen = seen.screen();
        let warnings: Vec<_> = screen.lines().step_by(2).collect();
        let expected = form.into_iter().flat_map(|form| {
            ["/tmp/i", "i"].map(|name| {
                format!("Warning: {name} is {form}, and goes to /dev/block/by-name/boot as it is.")
            })
        });
        assert_eq!(warnings, expected.collect::<Vec<_>>());
        assert!(seen.status == 0 && disk.partition("boot").starts_with(start));
    }
}
