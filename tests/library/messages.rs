//! The wording on the screen.

use crate::support::model::Disk;
use crate::support::package::{Zip, blocks, patch, sha1};
use crate::{install, run};

#[track_caller]
fn rejected(script: impl AsRef<[u8]>, report: &str) {
    run(script).expect(
        6,
        &format!("Error in updater-script{report}\nNothing was changed."),
    );
}

#[test]
fn syntax_errors_show_the_place_and_name_the_slip() {
    rejected(
        "a;\nui_print(“b”);",
        ", line 2, column 10:\n| ui_print(“b”);\n|          ^\ncurly quote: strings need straight quotes (\")",
    );
    rejected(
        "ui_print(a)\nui_print(b);",
        ", line 1, column 12:\n| ui_print(a)\n|            ^\na ; is missing after this statement",
    );
    rejected(
        "if a then\n  b;\nc;",
        ", line 1, column 1:\n| if a then\n| ^\nthis if has no endif",
    );
    rejected(
        "concat(a;\nb;",
        ", line 1, column 7:\n| concat(a;\n|       ^\nthis ( is never closed: a ) is missing",
    );
    rejected(
        "concat(a b);",
        ", line 1, column 10:\n| concat(a b);\n|          ^\nexpected a comma, ; or ), found b",
    );
    rejected(
        "\ta;\u{200b}b",
        ", line 1, column 4:\n| a;\u{200b}b\n|   ^\ninvisible character U+200B: delete it",
    );
    rejected(
        "#MAGISK\n",
        ":\nthe script has no statements: it is empty, or a placeholder for another installer",
    );
    for script in [
        "ui_print(\"oops);",
        "ui_print(\"oops);\nui_print(\"b\");",
        "ui_print(\"oops);\nui_print(\"- b\");\nui_print(\"c\");",
    ] {
        rejected(
            script,
            ", line 1, column 10:\n| ui_print(\"oops);\n|          ^\nunclosed string: its closing quote is missing",
        );
    }
    for (script, problem) in [
        (
            &b"a(\x93b\x94)"[..],
            "curly quote: strings need straight quotes (\")",
        ),
        (b"a(\xa0b)", "invisible character U+00A0: delete it"),
        (b"a('b')", "single quote: strings need double quotes (\")"),
        (b"a = b", "a lone = is no operator: write =="),
        (b"a(-1)", "- can only stand inside a quoted string"),
        (b"if a b endif", "expected then, found b"),
        (b"a; endif;", "expected a statement, found endif"),
        (b"a(b,)", "expected a string or a call, found )"),
    ] {
        assert_eq!(run(script).screen().lines().nth(3), Some(problem));
    }
}

#[test]
fn a_long_line_is_cut_around_the_error() {
    let script = format!("concat({} %, {});", "abc, ".repeat(50), "def, ".repeat(50));
    let excerpt = "| ...c, abc, abc, abc,  %, def, def, def, d...\n|                       ^";
    rejected(
        script,
        &format!(", line 1, column 259:\n{excerpt}\n% can only stand inside a quoted string"),
    );
}

#[test]
fn an_unknown_function_gets_a_suggestion_and_the_way_to_add_one() {
    rejected(
        "ui_print(ran);\nui_pirnt(a);",
        ", line 2, column 1:\n| ui_pirnt(a);\n| ^\nunknown function ui_pirnt\nDid you mean ui_print?\nA package can bring a vendor function as the entry\nMETA-INF/com/google/android/functions/ui_pirnt",
    );
    assert!(
        !run("msm.boot_update(main)")
            .screen()
            .contains("Did you mean")
    );
}

#[test]
fn an_abort_gives_its_line_and_what_was_compared() {
    let disk = || Disk::default().with_file("/default.prop", "ro.product.device=walrus\n");
    let (seen, _) = install(
        disk(),
        &Zip::script("\nassert(a == a,\n  getprop(ro.product.device) == heron);"),
    );
    seen.expect(7, "assert failed: getprop(ro.product.device) == heron\n- getprop(ro.product.device) is \"walrus\", not \"heron\"\n\
             The device's name comes from the recovery. If the package is for this phone, use a newer recovery.\nAborted at line 3 of updater-script.");
    let script = "if heron != getprop(ro.product.device) then\nui_print(Sorry);\nabort(\"E3004: no\");\nendif";
    let (seen, _) = install(disk(), &Zip::script(script));
    seen.expect(7, "Sorry\nE3004: no\n- getprop(ro.product.device) is \"walrus\", not \"heron\"\n\
             The device's name comes from the recovery. If the package is for this phone, use a newer recovery.\nAborted at line 3 of updater-script.");
    assert_eq!(seen.commands(), ["log error: 3004"]);
    run("a == b; abort()").expect(7, "called abort()\nAborted at line 1 of updater-script.");
    run("assert(!less_than_int(3, 14))").expect(7, "assert failed: !less_than_int(3, 14)\n- less_than_int: compared 3 with 14\nAborted at line 1 of updater-script.");
}

#[test]
fn misuse_aborts_with_the_function_and_the_cause() {
    for (script, message, cause) in [
        (
            "getprop(a, b)",
            "getprop: got 2 arguments, but takes (key)",
            Some(100),
        ),
        (
            "less_than_int(x, 1)",
            "less_than_int: \"x\" is not an integer",
            None,
        ),
        (
            "set_perm(0, 0, 0999, /a)",
            "set_perm: expected a mode, found \"0999\"",
            Some(100),
        ),
        (
            "mount(ext4, EMMC, \"\", /a)",
            "mount: the location cannot be empty",
            Some(100),
        ),
        (
            "format(ntfs, EMMC, /dev/a)",
            "format: the filesystem ntfs is not supported",
            None,
        ),
        (
            "x + package_extract_file(a)",
            "the entry a is a blob, and a string is needed here",
            Some(100),
        ),
        (
            "write_raw_image(package_extract_file(a), boot)",
            "write_raw_image: the package has no entry a",
            Some(114),
        ),
        (
            "file_getprop(/a, b)",
            "file_getprop: cannot open /a: No such file or directory",
            Some(104),
        ),
        (
            "rename(/a, /b)",
            "rename: cannot find /a: No such file or directory",
            Some(109),
        ),
        (
            "tune2fs(a)",
            "tune2fs: this recovery has no tune2fs program",
            Some(112),
        ),
        (
            "write_firmware_image(/a, radio)",
            "write_firmware_image: this recovery cannot flash firmware: that needs API version 1 or 2",
            Some(105),
        ),
    ] {
        let seen = run(script);
        seen.expect(
            7,
            &format!("{message}\nAborted at line 1 of updater-script."),
        );
        assert_eq!(
            seen.commands().get(1).map(|line| line.to_string()),
            cause.map(|cause| format!("log cause: {cause}"))
        );
    }
}

#[test]
fn a_call_that_gives_false_says_why_and_changes_nothing() {
    let (old, new) = (sha1("old"), sha1("new"));
    let boot = "\"/dev/block/by-name/boot\"";
    for (call, message) in [
        (format!("package_extract_file(big, {boot})"), "the image has 8192 bytes, and /dev/block/by-name/boot has room for 4096".into()),
        ("package_extract_file(big, /dev/block/bot)".into(), "there is no partition /dev/block/bot".into()),
        ("write_value(1, /dev/mmcblk0p9)".into(), "there is no partition /dev/mmcblk0p9".into()),
        ("write_raw_image(package_extract_file(big), bot)".into(), "there is no partition bot".into()),
        ("write_raw_image(/tmp/empty, boot)".into(), "the image for /dev/block/by-name/boot is empty".into()),
        ("package_extract_file(big, /system/big)".into(), "cannot write /system/big: No space left on device\nIt needs 8192 bytes, and 4096 are free.".into()),
        ("package_extract_dir(up, /system)".into(), "the entry up/../../x would climb out of the destination".into()),
        (format!("format(ext4, EMMC, {boot}, 8192)"), "the size 8192 does not suit /dev/block/by-name/boot, which has 4096 bytes".into()),
        (format!("format(f2fs, EMMC, {boot})"), "this recovery has no program that makes f2fs".into()),
        ("format(MTD, system)".into(), "there is no MTD partition system in /proc/mtd".into()),
        (format!("wipe_block_device({boot}, 8192)"), "cannot wipe 8192 bytes of /dev/block/by-name/boot, which has 4096".into()),
        (format!("range_sha1({boot}, \"2,0,2\")"), "the ranges reach byte 8192, and /dev/block/by-name/boot has 4096".into()),
        ("apply_patch_space(99999)".into(), "99999 bytes must be free in /cache, which has 0".into()),
        (format!("apply_patch_check(/tmp/old, {new})"), format!("/tmp/old has unexpected contents.\nexpected {new}\nfound {old}")),
        (
            format!("apply_patch(/tmp/old, /tmp/b, {old}, 3, {old}, package_extract_file(p))"),
            format!("the patch for /tmp/b gives a wrong result, which was not written.\nexpected {old}\nfound {new}"),
        ),
    ] {
        let before = Disk::default().with_partition("boot", blocks("x")).with_file("/tmp/old", "old").with_file("/tmp/empty", "");
        let before = before.with_capacity("/system", 4096).with_capacity("/cache", 0);
        let zip = Zip::script(format!("{call} || abort(no);")).deflated("big", blocks("ab")).stored("up/a", "").stored("up/../../x", "").stored("p", patch(b"old", b"new"));
        let (seen, after) = install(before, &zip);
        let (function, message): (_, String) = (call.split('(').next().unwrap(), message);
        seen.expect(7, &format!("{function}: {message}\nno\nAborted at line 1 of updater-script."));
        assert_eq!((after.partition("boot"), after.files_under("/").len()), (&blocks("x")[..], 3), "{call}");
    }
}

#[test]
fn ignored_failures_are_recalled_and_routine_ones_are_not() {
    let script = "unmount(/system); delete(/a); delete_recursive(/b); is_mounted(/c); read_file(/d);\n\
        package_extract_file(handled, /tmp/a) || ui_print(fine);\n\
        if t then ifelse(t, package_extract_file(ignored, /tmp/a)) endif;\nui_print(done);";
    run(script).expect(
        0,
        "package_extract_file: the package has no entry handled\nfine\npackage_extract_file: the package has no entry ignored\ndone\n\
         The script ignored 1 failure:\n- line 3, package_extract_file: the package has no entry ignored",
    );
    let screen = run("set_perm(0, 0, 0644, /a);\n".repeat(1000)).screen();
    assert_eq!(screen.lines().count(), 57);
    assert!(screen.ends_with("- and 995 more in the log"));
    run("sha1_check(a, 00) || abort(no)").expect(
        7,
        &format!(
            "no\n- sha1_check: expected 00\nfound {}\nAborted at line 1 of updater-script.",
            sha1("a")
        ),
    );
}

#[test]
fn files_under_a_failed_mount_get_one_warning() {
    let script = "mount(ext4, EMMC, /dev/block/a, /system) || t; package_extract_file(a, /tmp/a); package_extract_dir(\"\", /system/x); write_value(1, /system/b);";
    install(Disk::default(), &Zip::script(script).stored("a", "")).0.expect(
        0,
        "mount: cannot mount /dev/block/a on /system as ext4: unsupported\n\
         Warning: /system is not mounted, because its mount failed.\nFiles written under it will not reach the partition.",
    );
}

#[test]
fn a_wipe_that_the_flash_drops_is_a_failure() {
    use crate::support::model::{Fate, Model, Operation, PACKAGE};
    let zip = Zip::script("assert(wipe_block_device(\"/dev/block/by-name/misc\", 100))").bytes();
    let disk = Disk::default()
        .with_partition("misc", [1; 4096])
        .with_file(PACKAGE, zip);
    let model = Model::watched(disk, |event| match event.operation {
        Operation::Write => Fate::Dropped,
        Operation::Discard => Fate::Omitted,
        _ => Fate::Happens,
    });
    let seen = model.install(&Model::options());
    assert!(
        seen.status == 7 && seen.screen().contains("does not read back"),
        "{seen:?}"
    );
}
