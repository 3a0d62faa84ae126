//! `edify run` without a prepared phone: what it assumes, and the hints that get past the rest.

use std::process::Command;

use crate::desk::{Desk, Outcome};
use crate::otas::{full, two_step};

const AROMA: (&str, &[u8]) = ("META-INF/com/google/android/aroma-config", b"");

/// Pastes a stop's commands and flags into a shell, as a user would.
fn follow(desk: &Desk, stopped: &Outcome) -> Outcome {
    let (_, hints) = stopped.text.split_once("The install failed").unwrap();
    let mut commands = String::from_iter(
        hints
            .lines()
            .filter(|line| line.starts_with("  "))
            .map(|line| format!("{line}\n")),
    );
    let flags = hints
        .lines()
        .last()
        .unwrap()
        .strip_prefix("Run it again with: ");
    commands += &format!("\"$0\" run p.zip {}", flags.expect(hints));
    let mut shell = Command::new("sh");
    Outcome::of(
        shell
            .args(["-ec", &commands, env!("CARGO_BIN_EXE_edify")])
            .current_dir(desk.path("")),
    )
}

#[test]
fn a_temporary_phone_passes_the_guards_and_is_gone_afterwards() {
    for (guards, assumed) in [
        (r#"assert(getprop(a) == x || getprop(b) == x)"#, "a=x"),
        (
            r#"getprop(a) == x && "y z" == getprop(b) || abort()"#,
            "a=x\n  b=y z",
        ),
        (
            r#"assert(getprop(a) == x || getprop(a) == y); assert(getprop(a) != x)"#,
            "a=y",
        ),
        (
            r#"if getprop(a) != x then ui_print(no); abort(); endif"#,
            "a=x",
        ),
        (
            r#"if getprop(a) == x then t else if getprop(a) == y then t else abort() endif endif"#,
            "a=y",
        ),
        (
            r#"(!less_than_int(50, getprop(date))) || abort()"#,
            "date=50",
        ),
        (
            r#"assert(greater_than_int(getprop(sdk), 22), less_than_int(getprop(sdk), 30))"#,
            "sdk=23",
        ),
        (
            r#"assert(is_substring(G9, getprop(a)), is_substring(XX, getprop(a)))"#,
            "a=G9XX",
        ),
        (r#"assert(getprop(a))"#, "a=t"),
        (
            r#"assert(get_device_compatible(msm8916) == OK)"#,
            "ro.product.device=msm8916",
        ),
        (
            r#"assert(file_getprop(/system/build.prop, id) == K49)"#,
            "id=K49 in /system/build.prop",
        ),
        (
            r#"package_extract_dir("", /tmp/k); assert(getprop(a) == file_getprop(/tmp/k/names, first))"#,
            "a=mako",
        ),
    ] {
        let desk = Desk::new(
            &format!("{guards}; ui_print(getprop(untested));"),
            &[("names", b"first=mako\n")],
        );
        let outcome = desk.edify("run p.zip");
        outcome.is(0).says(&format!(
            "Assumed, to pass the script's guards:\n  {assumed}\n\n"
        ));
        assert_eq!(desk.names(""), ["p.zip"], "{guards}");
    }
}

#[test]
fn what_the_user_set_is_never_assumed_and_a_folder_assumes_only_if_asked() {
    let desk = full();
    let outcome = desk.edify("run p.zip --prop ro.product.device=other");
    outcome
        .is(7)
        .ends_with("Run it again with: --prop ro.product.device=dev\n");
    desk.run("")
        .is(7)
        .ends_with("Run it again with: --prop ro.product.device=dev\n");
    desk.run("--assume").is(0).says("  ro.product.device=dev\n");
    desk.run("").is(7);
}

#[test]
fn a_temporary_phone_goes_through_every_stage() {
    let outcome = two_step().edify("run p.zip");
    outcome
        .is(0)
        .says("added   system.img")
        .ends_with("The install succeeded.\n");
    let desk = Desk::new("ui_print(once); reboot_now(/dev/block/misc, \"\")", &[]);
    assert_eq!(
        desk.edify("run p.zip").is(0).text.matches("once").count(),
        1
    );
}

#[test]
fn one_pasted_hint_gets_past_every_other_stop() {
    for (script, hint) in [
        (
            r#"assert(acme.verify(x) == "it's"); acme.log(); if acme.type() == ufs then t endif"#,
            r"--answer acme.log=t --answer acme.type=ufs --answer 'acme.verify=it'\''s'",
        ),
        (
            r#"ifelse(run_program(/sbin/sh, "-c", "test -e /tmp/bad") == 0, abort())"#,
            "--answer /sbin/sh=1",
        ),
        (
            r#"run_program(/sbin/check) == 31744 || abort()"#,
            "--answer /sbin/check=124",
        ),
        (
            "assert(write_raw_image(/tmp/new.img, boot))",
            "echo stand-in >> phone/files/tmp/new.img",
        ),
        (r#"write_firmware_image("PACKAGE:radio", radio)"#, "--api 2"),
        (
            r#"if file_getprop(/tmp/aroma/menu.prop, item.1) == 1 then t endif"#,
            "touch phone/files/tmp/aroma/menu.prop  # item.1\n",
        ),
        (
            r#"assert(getprop(a) == b, file_getprop("/tmp/my choice", agreed) == yes)"#,
            "echo agreed=yes >> 'phone/files/tmp/my choice'",
        ),
    ] {
        let desk = Desk::new(script, &[("radio", b"x"), AROMA]);
        let stopped = desk.edify("run p.zip");
        assert_ne!(stopped.says(hint).status, 0, "{script}");
        follow(&desk, &stopped).is(0);
    }
}

#[test]
fn a_stop_names_the_files_that_only_the_user_has() {
    let hash = "0".repeat(40);
    for (script, hint) in [
        (
            format!("assert(apply_patch_check(/system/bin/sh, {hash}))"),
            "  phone/files/system/bin/sh\n",
        ),
        (
            format!(r#"assert(range_sha1(/dev/block/tz, "2,0,1") == {hash})"#),
            "  phone/tz.img\n",
        ),
        (
            "assert(package_extract_file(absent, /tmp/a))".into(),
            "No flag or file gets past this.",
        ),
    ] {
        Desk::new(&script, &[]).edify("run p.zip").is(7).says(hint);
    }
}

#[test]
fn the_last_line_counts_what_failed_or_did_not_run() {
    let desk = Desk::new(
        &"package_extract_file(boot.img, /dev/block/boot);\n".repeat(60),
        &[],
    );
    let outcome = desk.edify("run p.zip");
    outcome.is(0).says("  and 55 more, which --all lists\n");
    outcome.ends_with("The install ran to its end, but the script ignored 60 failures.\n");
    assert!(!outcome.text.contains("log"), "{}", outcome.text);
    desk.edify("run p.zip --all")
        .says("  line 60, package_extract_file: the package has no entry boot.img\n");
    desk.pack(
        "package_extract_file(boot.img, /dev/block/boot) || ui_print(oops)",
        &[],
    );
    desk.edify("run p.zip")
        .is(0)
        .ends_with("ignored 1 failure.\n");
    desk.pack(
        r#"run_program(/sbin/dd, "if=/tmp/b", "of=/dev/block/mmcblk0p9")"#,
        &[],
    );
    desk.edify("run p.zip")
        .is(0)
        .ends_with("but 1 program that would write a partition did not run.\n");
}

#[test]
fn device_prop_may_be_what_getprop_prints() {
    let desk = Desk::new(
        r#"ui_print(getprop(a), "|", getprop(b), "|", getprop(c), "|", getprop(d))"#,
        &[],
    );
    desk.put(
        "phone/device.prop",
        "[a]: [x=[1]]\r\n[history]: [one\r\nb=not a property]\r\n[c]: []\r\nd=4\r\n",
    );
    desk.run("").is(0).says("x=[1]|||4\n");
}

#[test]
fn an_incremental_may_name_an_empty_super_that_it_lacks() {
    let script = "assert(update_dynamic_partitions(package_extract_file(ops), package_extract_file(unsparse_super_empty.img)))";
    let desk = Desk::new(script, &[("ops", b"resize system 8192\n")]);
    desk.put("phone/system.img", [1; 4096]);
    desk.run("").is(0).says("8192 bytes, was 4096");
}

#[test]
fn scratch_folders_in_dev_are_no_partitions() {
    let script = "assert(package_extract_dir(d, /dev/work), package_extract_file(d/x, /dev/x.sh), read_file(/dev/work/x) == y)";
    let outcome = Desk::new(script, &[("d/x", b"y")]).run("");
    outcome
        .is(0)
        .says("added   files/dev/work/x")
        .says("added   files/dev/x.sh");
}

#[test]
fn a_file_in_dev_that_a_released_folder_holds_as_an_image_is_read() {
    let desk = Desk::new("assert(read_file(/dev/boot.img) == kernel)", &[]);
    desk.put("phone/device.state", "edify-device 1\n");
    desk.put("phone/boot.img.img", "kernel");
    desk.run("").is(0);
}

#[test]
fn a_phone_has_the_folders_that_files_go_into_until_it_is_formatted() {
    let write = "assert(package_extract_file(x, /system/etc/x))";
    let desk = Desk::new(write, &[("x", b"")]);
    desk.edify("run p.zip")
        .is(0)
        .says("that the phone had the folder /system/etc\n");
    desk.run("")
        .is(7)
        .says("  mkdir -p phone/files/system/etc\n");
    desk.pack(
        &format!("format(ext4, EMMC, /dev/block/system, 0, /system); {write}"),
        &[("x", b"")],
    );
    desk.edify("run p.zip").is(7);
}
