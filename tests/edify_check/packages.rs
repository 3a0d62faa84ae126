//! Zips and folders.

use edify::package::{FUNCTIONS_FOLDER, METADATA_ENTRY, SCRIPT_ENTRY, UPDATER_ENTRY};

use crate::support::available;
use crate::support::package::{Zip, blocks};
use crate::support::workshop::{AARCH64, ARM, Workshop, program};
use crate::{expect, findings};

const APPLY: &str =
    "assert(update_dynamic_partitions(package_extract_file(dynamic_partitions_op_list)));\n";
const OPS: &str = "remove_all_groups\nadd_group main 16384\nadd system main\n";

fn package(script: &str) -> Zip {
    Zip::script(script)
        .stored(UPDATER_ENTRY, program(AARCH64, &[]))
        .stored(METADATA_ENTRY, "")
}

/// Updates `system` from the entry `list`, on the line after `before`.
fn ota(before: &str, list: &str, new_data: &str) -> Zip {
    let update = format!(
        "assert(block_image_update(map_partition(system), package_extract_file(list), {new_data}, patches));"
    );
    package(&format!("{before}{update}"))
        .stored("list", list)
        .stored("new", blocks("ab"))
}

#[test]
fn entries_that_the_script_needs_must_be_there_in_a_zip_and_in_a_folder() {
    let script = "package_extract_file(\"boot\" + \".img\", a);\npackage_extract_dir(sytem, a);\n\
                  package_extract_dir(\"/system/\", a); package_extract_file(\"./Boot.img\", a);\n\
                  sha1_check(package_extract_file(probe)); package_extract_file(getprop(a), b); mine();\n\
                  if package_extract_file(extra, a) then b endif;\n";
    let function = format!("{FUNCTIONS_FOLDER}mine");
    let (shop, mut zip) = (Workshop::new(), package(script));
    for name in ["Boot.img", "system/a", &function] {
        zip = zip.stored(name, "x");
        shop.write(&format!("p/{name}"), "x");
    }
    shop.write("@p.zip", zip.bytes());
    shop.write(&format!("p/{SCRIPT_ENTRY}"), script);
    shop.write(&format!("p/{UPDATER_ENTRY}"), program(ARM, &[]));
    for subject in ["p", "@p.zip"] {
        let expected = [
            "1: error[missing-entry]: the package has no entry boot.img",
            "2: error[missing-entry]: the package has no folder sytem",
            "5: warning[missing-entry]: the package has no entry extra",
        ];
        assert_eq!(findings(&shop, subject), expected);
        assert!(
            shop.edify(&format!("check {subject}"))
                .stdout
                .contains("Did you mean Boot.img?")
        );
    }
    assert_eq!(findings(&shop, &format!("p/{SCRIPT_ENTRY}")), [""; 0]);
    let refusal = "4: error[stock]: the updater of Android 14 refuses the function mine";
    assert!(findings(&shop, "p --stock 14").contains(&refusal.into()));
}

#[test]
fn an_absent_empty_super_is_only_pedantry() {
    let shop = Workshop::new();
    let script = "assert(update_dynamic_partitions(package_extract_file(ops), package_extract_file(empty)));";
    shop.write(&format!("p/{SCRIPT_ENTRY}"), script);
    shop.write(&format!("p/{UPDATER_ENTRY}"), program(ARM, &[]));
    shop.write("p/ops", "resize system 4096\n");
    assert_eq!(
        findings(&shop, "p --pedantic"),
        ["1: warning[missing-entry]: the package has no entry empty"]
    );
}

#[test]
fn a_bad_crc_is_reported_once_whether_or_not_the_entry_is_used() {
    let mut zip = ota("", "4\n1\n0\n0\nzero 2,0,1\n", "new")
        .stored("patches", "")
        .stored("unused", "zero")
        .bytes();
    for at in Vec::from_iter(memchr::memmem::find_iter(&zip, b"zero")) {
        zip[at] = b'h';
    }
    let shop = Workshop::new();
    shop.write("p.zip", zip);
    let found = findings(&shop, "p.zip");
    let starts = Vec::from_iter(
        found
            .iter()
            .map(|finding| finding.split(" CRC ").next().unwrap()),
    );
    assert_eq!(
        starts,
        ["list", "unused"]
            .map(|name| format!("error[damaged-entry]: {name} is damaged in the package: its"))
    );
}

#[test]
fn the_layout_of_the_package_is_checked() {
    let wrapped = Zip::default().stored(&format!("rom/{SCRIPT_ENTRY}"), "a;");
    expect(
        wrapped.bytes(),
        "",
        &["error[wrapping-folder]: the package is wrapped in the folder rom/"],
    );
    let missing = format!("[no-updater]: the package has no {UPDATER_ENTRY}");
    expect(Zip::script("a;").bytes(), "", &[&format!("error{missing}")]);
    let seamless = Zip::default().stored("payload.bin", "CrAU").bytes();
    expect(
        seamless,
        "",
        &["error[no-script]: this is an A/B package (payload.bin), which has no edify script"],
    );
    expect(
        &package("a;").bytes()[..100],
        "",
        &["error[unreadable]: the zip file is truncated at 100 bytes, or its end is damaged"],
    );
    let shop = Workshop::new();
    shop.write(&format!("outer/rom/{SCRIPT_ENTRY}"), "a;");
    assert_eq!(
        findings(&shop, "outer"),
        ["error[wrapping-folder]: the package is wrapped in the folder rom/"]
    );
    assert_eq!(findings(&shop, "outer/rom"), [format!("warning{missing}")]);
}

#[test]
fn the_updater_must_be_able_to_start() {
    let with = |updater: &[u8]| Zip::script("a;").stored(UPDATER_ENTRY, updater).bytes();
    expect(with(&program(ARM, &[])), "", &[]);
    expect(
        with(&program(ARM, &[])),
        "--arch arm64",
        &["warning[updater]: update-binary is for armv7, not aarch64"],
    );
    expect(
        with(&program(ARM, &[3])),
        "",
        &[
            "warning[updater]: update-binary is not static: it is dynamic, and needs libraries that recovery may lack",
        ],
    );
    expect(
        with(b"#!/sbin/sh\r\n"),
        "",
        &["warning[updater]: update-binary is a shell script with CRLF, so it cannot start"],
    );
    expect(
        Zip::script("#MAGISK\n")
            .stored(UPDATER_ENTRY, "#!/sbin/sh\n")
            .bytes(),
        "",
        &[],
    );
}

#[test]
fn transfer_lists_must_parse_and_have_their_data() {
    let check = |list, new_data, expected: &str| {
        // One uncompressed byte, in brotli.
        let zip = ota("", list, new_data)
            .stored("patches", "")
            .stored("new.br", b"\x0b\0\x80x\x03");
        expect(
            zip.stored("bad.br", "\u{11}garbage").bytes(),
            "",
            &[expected],
        );
    };
    check(
        "4\n1\n0\n0\nzero 2,0,1\nmov 2,0,1\n",
        "new",
        "6: error[transfer-list]: unknown command mov",
    );
    check(
        "4\n3\n0\n0\nnew 2,0,3\n",
        "new",
        "1: error[transfer-list]: new holds 8192 bytes of new data, and the transfer list needs 12288",
    );
    check(
        "4\n1\n0\n0\nnew 2,0,1\n",
        "new.br",
        "1: error[transfer-list]: new.br holds 1 bytes of new data, and the transfer list needs 4096",
    );
    check(
        "4\n1\n0\n0\nnew 2,0,1\n",
        "bad.br",
        "error[damaged-entry]: cannot read bad.br: its brotli data is damaged",
    );
    check(
        "2\n1\n0\n0\nbsdiff 0 9 2,0,1 1 2,0,1\n",
        "new",
        "1: error[transfer-list]: transfer list, line 5: its patch ends at byte 9, and patches has 0",
    );
}

#[test]
fn op_lists_must_be_valid_applied_and_large_enough() {
    let check = |before, last_op: &str, expected: &[&str]| {
        let zip = ota(before, "4\n2\n0\n0\nnew 2,0,2\n", "new").stored("patches", "");
        expect(
            zip.stored("dynamic_partitions_op_list", format!("{OPS}{last_op}\n"))
                .bytes(),
            "",
            expected,
        );
    };
    check(APPLY, "resize system 8192", &[]);
    check(
        APPLY,
        "resize system 4096",
        &[
            "2: error[image-too-large]: list needs 8192 bytes, but the op list gives system only 4096",
        ],
    );
    check(
        APPLY,
        "resize system 8K",
        &["4: error[op-list]: 8K is not a size in bytes"],
    );
    check(
        APPLY,
        "resize system 20480",
        &["4: error[op-list]: group main would hold 20480 bytes, over its limit of 16384"],
    );
    check(
        "",
        "resize system 8192",
        &[
            "warning[unused-op-list]: the script never applies dynamic_partitions_op_list, so the partitions keep their old sizes",
        ],
    );
}

#[test]
fn stock_takes_only_some_block_updates() {
    let refuses =
        |version, what| format!("1: error[stock]: the updater of Android {version} refuses {what}");
    let list = "2\n1\n0\n0\nbsdiff 0 1 2,0,1 1 2,0,1\n";
    let zip = ota("", list, "new.xz")
        .stored("new.xz", "")
        .deflated("patches", "x")
        .bytes();
    expect(
        &zip,
        "",
        &["1: warning[zip-feature]: stock updaters cannot read patches in a compressed entry"],
    );
    let expected = [
        "new data in xz",
        "patches in a compressed entry",
        "a transfer list of version 2",
    ]
    .map(|what| refuses(14, what));
    expect(&zip, "--stock 14", &expected.each_ref().map(String::as_str));
    let zip = ota("", "4\r\n0\r\n0\r\n0\r\n", "new")
        .stored("patches", "")
        .bytes();
    expect(
        zip,
        "--stock 10",
        &[&refuses(
            10,
            "a transfer list with CRLF, a byte order mark or UTF-16",
        )],
    );
}

#[test]
fn zip_features_that_recoveries_reject_are_named() {
    let warning = |what| format!("warning[zip-feature]: the zip has {what}");
    let backslash = package("a;").stored("a\\b", "").bytes();
    expect(
        backslash,
        "",
        &[&warning(
            "backslashes, or a leading / or ./, in names such as a\\b",
        )],
    );
    expect(
        [package("a;").bytes(), vec![0; 9]].concat(),
        "",
        &[&warning("bytes after its end record")],
    );
    let mut twice = package("a;")
        .stored("twin1", "")
        .stored("twin2", "")
        .bytes();
    for at in Vec::from_iter(memchr::memmem::find_iter(&twice, b"twin2")) {
        twice[at + 4] = b'1';
    }
    expect(twice, "", &[&warning("two entries named twin1")]);
}

#[test]
fn zip64_needs_android_12() {
    if !available(&["zip"]) {
        return;
    }
    let shop = Workshop::new();
    shop.write(SCRIPT_ENTRY, "a;");
    shop.write(UPDATER_ENTRY, program(ARM, &[]));
    shop.write(METADATA_ENTRY, "");
    shop.tool("zip", "-r -fz p.zip META-INF");
    assert_eq!(
        findings(&shop, "p.zip"),
        ["warning[zip-feature]: the zip has the zip64 format"]
    );
    assert_eq!(
        findings(&shop, "p.zip --stock 11"),
        ["error[stock]: the updater of Android 11 refuses a zip with the zip64 format"]
    );
    assert_eq!(findings(&shop, "p.zip --stock 12"), [""; 0]);
}
