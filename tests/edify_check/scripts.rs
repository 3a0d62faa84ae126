//! What a script shows by itself.

use crate::expect;

const MOUNT: &str = r#"mount("ext4", "EMMC", "/dev/block/x", "/system")"#;

#[test]
fn one_run_reports_past_syntax_errors() {
    expect(
        "ui_print('a');\ngetprop(1, 2);\nui_print(a & b);\nvendor.thing();\nvendor.thing();\n",
        "",
        &[
            "1: error[syntax]: single quote: strings need double quotes (\")",
            "2: warning[argument-count]: getprop got 2 arguments, but takes (key)",
            "3: error[syntax]: a lone & is no operator: write &&",
            "4: error[unknown-function]: unknown function vendor.thing",
        ],
    );
}

#[test]
fn a_status_must_be_compared_to_be_tested() {
    let warning = "1: warning[cannot-fail]: this test of run_program cannot fail: every status is true, even \"256\"";
    for script in [
        "assert(R;);",
        "R || abort();",
        "if R then a endif;",
        "ifelse(!(R), a);",
        "assert(getprop(a) == b && R);",
    ] {
        expect(script.replace('R', "run_program(x)"), "", &[warning]);
    }
    for script in [
        "R;",
        "assert(R == 0);",
        "assert(0 == R);",
        "a || R;",
        "assert(R; a);",
        "ui_print(R);",
        "if a then R endif;",
    ] {
        expect(script.replace('R', "run_program(x)"), "", &[]);
    }
}

#[test]
fn modes_need_their_zero_unless_decimal_is_plainly_meant() {
    expect(
        "set_perm_recursive(0, 2000, 0755, 644, a);\nset_metadata(a, uid, 1000, mode, \"6755\");\n\
         set_perm(0, 0, 420, a); set_perm(0, 0, 493, a); set_perm(0, 0, 0, a); set_perm(0, 0, 0x1ed, a);",
        "",
        &[
            "1: warning[decimal-mode]: the mode 644 has no leading zero, so it is decimal and means 01204",
            "2: warning[decimal-mode]: the mode 6755 has no leading zero, so it is decimal and means 015143",
        ],
    );
}

#[test]
fn a_mount_is_checked_by_its_result_or_by_the_next_step() {
    let warning = "1: warning[unchecked-mount]: if this mount fails, the script goes on with nothing at /system";
    for script in [
        "M;\nM;",
        "ifelse(a, M);",
        "M; delete(a); is_mounted(\"/system\");",
    ] {
        expect(script.replace('M', MOUNT), "--pedantic", &[warning]);
        expect(script.replace('M', MOUNT), "", &[]);
    }
    for script in [
        "M || abort();",
        "assert(M);",
        "M; assert(is_mounted(\"/system\"));",
        "M; file_getprop(\"/system/build.prop\", a);",
    ] {
        expect(script.replace('M', MOUNT), "--pedantic", &[]);
    }
}

#[test]
fn partition_writes_need_a_check_and_file_writes_do_not() {
    let warning = "1: warning[unchecked-write]: if this partition write fails, the install goes on and can still succeed";
    for write in [
        "package_extract_file(a, \"/dev/block/\" + boot)",
        "package_extract_file(a, map_partition(odm))",
        "write_raw_image(a, boot)",
        "block_image_update(a, read_file(b), c, d)",
        "apply_patch(\"EMMC:/dev/x\", \"-\", getprop(a), 1, getprop(b), read_file(c))",
    ] {
        expect(format!("{write};"), "--pedantic", &[warning]);
        expect(format!("{write};"), "", &[]);
        expect(format!("{write} || abort();"), "--pedantic", &[]);
    }
    expect(
        "package_extract_file(a, \"/dev/tmp/a\");",
        "--pedantic",
        &[],
    );
    expect(
        "block_image_update(a, read_file(b), c, d); assert(range_sha1(a, \"2,0,1\") == h);",
        "--pedantic",
        &[],
    );
    expect(
        "write_raw_image(a, b);".repeat(9),
        "--pedantic",
        &[warning; 5],
    );
}

#[test]
fn stock_has_the_functions_and_forms_of_its_era() {
    let script = format!("set_perm(0, 0, 0755, a);\nassert({MOUNT});\nset_metadata(a, uid, 0);\n");
    expect(&script, "--stock 4.4.4", &[]);
    expect(
        &script,
        "--stock 14",
        &["1: error[stock]: the updater of Android 14 refuses the function set_perm"],
    );
    expect(
        &script,
        "--stock 2.2",
        &[
            "2: error[stock]: the updater of Android 2.2 refuses mount with 4 arguments",
            "3: error[stock]: the updater of Android 2.2 refuses the function set_metadata",
        ],
    );
}

#[test]
fn stock_refuses_what_other_editors_save() {
    let utf16 = Vec::from_iter("\u{feff}a;\n".encode_utf16().flat_map(u16::to_le_bytes));
    let long = format!("a;\n\"{}\";", "x".repeat(1024));
    for (saved, line, what) in [
        (&b"# note\r\na;\r\n"[..], 2, "carriage returns (CRLF)"),
        (b"\xef\xbb\xbfa;\n", 1, "a byte order mark"),
        (
            b"a;\n# end",
            2,
            "a last line that is a comment and has no line end",
        ),
        (&utf16, 1, "a script in UTF-16"),
        (long.as_bytes(), 2, "a string of 1024 bytes or more"),
    ] {
        expect(saved, "", &[]);
        expect(
            saved,
            "--stock 6",
            &[&format!(
                "{line}: error[stock]: the updater of Android 6.0 refuses {what}"
            )],
        );
    }
    expect("\"a\r\\\"#b\"; # c\r\n\"#\";", "--stock 6", &[]);
}
