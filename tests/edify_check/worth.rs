//! No noise, each fault once, and what can be foreseen.

use std::io::Write;

use edify::package::{SCRIPT_ENTRY, UPDATER_ENTRY};

use crate::support::package::Zip;
use crate::support::workshop::{AARCH64, ARM, Workshop, program};
use crate::{expect, findings};

fn package(script: &str) -> Zip {
    Zip::script(script).stored(UPDATER_ENTRY, program(ARM, &[]))
}

#[test]
fn what_androids_generator_writes_draws_no_warning() {
    let script = r#"getprop("ro.build.fingerprint") == "a" || abort("this is " + file_getprop("ro.build.fingerprint"));
        mount("ext4", "EMMC", "/dev/block/by-name/system", "/system", "");
        package_extract_dir("recovery", "/system");
        assert(update_dynamic_partitions(package_extract_file("ops"), package_extract_file("unsparse_super_empty.img")));
        package_extract_file("boot.img", "/dev/block/by-name/boot");"#;
    let shop = Workshop::new();
    shop.write(
        "p.zip",
        package(script)
            .stored("ops", "resize system 4096\n")
            .stored("boot.img", "x")
            .bytes(),
    );
    assert_eq!(findings(&shop, "p.zip"), [""; 0]);
    let pedantic = findings(&shop, "p.zip --pedantic");
    let codes = Vec::from_iter(
        pedantic
            .iter()
            .map(|finding| finding.split(['[', ']']).nth(1).unwrap()),
    );
    assert_eq!(
        codes,
        [
            "argument-count",
            "unchecked-mount",
            "missing-entry",
            "missing-entry",
            "unchecked-write"
        ]
    );
}

#[test]
fn each_fault_is_reported_once() {
    let script = "package_extract_file(a, /tmp/1); package_extract_file(./a, /tmp/2);
        package_extract_file(fw/tz, /tmp/3); package_extract_file(fw/rpm, /tmp/4);
        block_image_update(d, package_extract_file(list), new, patches);
        set_perm(0, 0, 755, a); set_perm(0, 0, 755, b);
        sha1_check(package_extract_file(b), h) || abort();";
    let shop = Workshop::new();
    shop.write("p.zip", package(script).bytes());
    let lacks =
        |line, name| format!("{line}: error[missing-entry]: the package has no entry {name}");
    let mode = "4: warning[decimal-mode]: the mode 755 has no leading zero, so it is decimal and means 01363";
    assert_eq!(
        findings(&shop, "p.zip"),
        [
            lacks(1, "a"),
            lacks(2, "fw/tz"),
            lacks(3, "list"),
            mode.into(),
            lacks(5, "b")
        ]
    );
    let text = shop.edify("check p.zip").stdout;
    assert!(
        text.contains("Nor has it fw/rpm.") && text.contains("Nor has it new, patches."),
        "{text}"
    );
}

#[test]
fn a_shell_script_in_the_wrong_place_is_one_fault() {
    expect(
        "#!/sbin/sh\nA=$1;\nf() { b; }\n",
        "",
        &["1: error[syntax]: this is a shell script, and not edify"],
    );
}

#[test]
fn an_entry_that_the_script_asks_for_first_may_be_absent() {
    let script = "if sha1_check(package_extract_file(extra)) != \"\" then package_extract_file(extra, /tmp/a) endif";
    expect(package(script).bytes(), "", &[]);
}

#[test]
fn neither_a_dangling_link_nor_a_sure_abort_hides_other_findings() {
    let shop = Workshop::new();
    shop.write(
        &format!("p/{SCRIPT_ENTRY}"),
        "package_extract_file(bin/one, /tmp/a); getprop();\npackage_extract_file(absent, /tmp/a);",
    );
    shop.write(&format!("p/{UPDATER_ENTRY}"), program(ARM, &[]));
    shop.write("p/bin/tool", "");
    for name in ["p/bin/one", "p/bin/two"] {
        std::os::unix::fs::symlink(shop.path("nothing"), shop.path(name)).unwrap();
    }
    let expected = [
        "error[unreadable]: p/bin/one is a symlink to nothing on this PC",
        "1: warning[argument-count]: getprop got 0 arguments, but takes (key)",
        "2: error[missing-entry]: the package has no entry absent",
    ];
    assert_eq!(findings(&shop, "p"), expected);
}

#[test]
fn calls_that_can_only_abort_are_foreseen() {
    for (script, message) in [
        (
            "write_firmware_image(\"PACKAGE:radio.zip\", zip)",
            "write_firmware_image works only in recoveries of API version 1 or 2",
        ),
        (
            "format(ubifs, UBI, getprop(a), 0, /system)",
            "format: the filesystem ubifs is not supported",
        ),
        (
            "less_than_int(\"2019-01-01\", getprop(a))",
            "less_than_int: \"2019-01-01\" is not an integer",
        ),
        (
            "mount(ext4, EMMC, a, \"\")",
            "mount: the mount point cannot be empty",
        ),
        (
            "ui_print(package_extract_file(a))",
            "the entry a is a blob, and a string is needed here",
        ),
        (
            "assert(package_extract_file(a))",
            "package_extract_file with one argument gives a blob, which cannot be tested",
        ),
        (
            "assert(\"getprop(a)\" == b)",
            "every install that gets this far aborts here",
        ),
    ] {
        expect(
            script,
            "",
            &[&format!("1: warning[always-aborts]: {message}")],
        );
    }
    for script in [
        "format(getprop(a), EMMC, b, 0, c)",
        "range_sha1(a, read_file(b))",
        "getprop(a) || abort()",
        "\"\" && abort()",
    ] {
        expect(script, "", &[]);
    }
}

#[test]
fn an_image_that_is_not_raw_is_named() {
    let warning =
        |form| format!("1: warning[encoded-image]: x is {form}, and goes to a partition as it is");
    for (script, start, form) in [
        (
            "package_extract_file(x, /dev/block/system)",
            b"\x3a\xff\x26\xed",
            "a sparse image",
        ),
        (
            "package_extract_file(x, /tmp/x); write_raw_image(/tmp/x, boot)",
            b"\x28\xb5\x2f\xfd",
            "compressed with zstd",
        ),
    ] {
        expect(
            package(script).stored("x", start).bytes(),
            "",
            &[&warning(form)],
        );
    }
    expect(
        package("package_extract_file(x, /tmp/x)")
            .stored("x", b"\x28\xb5\x2f\xfd")
            .bytes(),
        "",
        &[],
    );
    let encrypted =
        package("block_image_update(d, package_extract_file(x), x, x)").stored("x", "OPPOENCRYPT!");
    expect(
        encrypted.bytes(),
        "",
        &["error[encrypted]: x is encrypted by OPPO or realme (ozip): decrypt it first"],
    );
}

#[test]
fn names_that_are_not_ascii_need_android_8() {
    let (zip, what) = (
        package("a;").stored("media/тон.ogg", "").bytes(),
        "names that are not plain ASCII, such as media/тон.ogg",
    );
    expect(
        &zip,
        "",
        &[&format!("warning[zip-feature]: the zip has {what}")],
    );
    expect(
        &zip,
        "--stock 7.1",
        &[&format!(
            "error[stock]: the updater of Android 7.1 refuses a zip with {what}"
        )],
    );
    expect(&zip, "--stock 8", &[]);
}

/// A package that starts `offset` bytes into a file, and has a symlink if `link` names one.
fn write_zip(shop: &Workshop, offset: u64, machine: u16, link: Option<&str>) {
    let mut file = std::fs::File::create(shop.path("p.zip")).unwrap();
    std::io::Seek::seek(&mut file, std::io::SeekFrom::Start(offset)).unwrap();
    let (mut zip, options) = (
        zip::ZipWriter::new(file),
        zip::write::SimpleFileOptions::default(),
    );
    for (name, data) in [
        (SCRIPT_ENTRY, b"package_extract_dir(\"\", a);".to_vec()),
        (UPDATER_ENTRY, program(machine, &[])),
    ] {
        zip.start_file(name, options).unwrap();
        zip.write_all(&data).unwrap();
    }
    if let Some(name) = link {
        zip.add_symlink(name, "/system/lib/a.so", options).unwrap();
    }
    zip.finish().unwrap();
}

#[test]
fn symlink_entries_are_named() {
    let shop = Workshop::new();
    write_zip(&shop, 0, ARM, Some("lib/a.so"));
    let warning = "warning[symlink-entry]: the entry lib/a.so is a symlink, which an updater installs as a small text file";
    assert_eq!(findings(&shop, "p.zip"), [warning]);
}

#[test]
fn a_zip_of_2_gib_is_too_large_only_for_32_bits() {
    let shop = Workshop::new();
    write_zip(&shop, 2 << 30, ARM, None);
    let warning =
        "warning[zip-feature]: the zip has a size over 2 GiB, more than a 32-bit recovery can map";
    assert_eq!(findings(&shop, "p.zip"), [warning]);
    write_zip(&shop, 2 << 30, AARCH64, None);
    assert_eq!(findings(&shop, "p.zip"), [""; 0]);
}

#[test]
fn several_paths_give_one_status_and_one_json_object() {
    let shop = Workshop::new();
    shop.write("good", "a;");
    shop.write("bad", "a(");
    let outcome = shop.edify("check bad absent good");
    assert!(
        outcome.status == 1 && outcome.stdout.ends_with("good: no errors, no warnings\n"),
        "{outcome:?}"
    );
    let json = shop.edify("check bad absent good --format json").stdout;
    assert!(
        json.starts_with("{\"errors\": 2,") && json.contains("\"file\": \"absent\""),
        "{json}"
    );
}
