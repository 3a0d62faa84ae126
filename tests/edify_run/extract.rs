//! `edify extract` on scripts that depend on the phone, and on packages that it cannot use.

use crate::desk::{Desk, blocks, bsdiff, sha1};

#[test]
fn vendor_functions_and_firmware_checks_do_not_stop_it() {
    let script = r#"
        assert(oppo.verify_trustzone("TZ.1") == "1");
        if run_program("/tmp/check.sh") != "0" then "t" && abort("signature"); assert(""); endif;
        (!less_than_int(5, getprop("ro.build.date.utc"))) || abort("downgrade");
        ifelse(msm.boot_update("main"), package_extract_file("tz.mbn", "/dev/block/bootdevice/by-name/tz"), "");
        package_extract_file("absent.mbn", "/dev/block/bootdevice/by-name/rpm");
        assert(package_extract_file("boot.img", "/tmp/boot.img"), write_raw_image("/tmp/boot.img", "boot"));
        write_raw_image("/tmp/repacked.img", "recovery");
        format("ext4", "EMMC", "/dev/block/by-name/userdata", "0", "/data");"#;
    let desk = Desk::new(script, &[("tz.mbn", b"trust"), ("boot.img", b"kernel")]);
    let expected = "out/boot.img  6 bytes\nout/tz.img  5 bytes
note: skipped the vendor function oppo.verify_trustzone
note: skipped the vendor function msm.boot_update
note: skipped package_extract_file on line 6: the package has no absent.mbn
note: skipped write_raw_image on line 8: /tmp/repacked.img does not come from the package\n";
    assert_eq!(desk.extract("--skip-absent").is(0).text, expected);
    desk.holds("out/boot.img", "kernel");
}

#[test]
fn a_choice_between_images_is_pointed_out() {
    let script = r#"if getprop("model") == "a" then package_extract_file("a", "/dev/block/mmcblk0p9");
        else package_extract_file("b", "/dev/block/mmcblk0p9"); endif"#;
    let desk = Desk::new(script, &[("a", b"first"), ("b", b"2nd")]);
    let note = "line 2: line 1 has written mmcblk0p9 already. Choose with --prop or --answer";
    desk.extract("").is(0).says(note);
    desk.holds("out/mmcblk0p9.img", "first");
    desk.extract("--prop model=b").is(0);
    desk.holds("out/mmcblk0p9.img", "2nd");
}

#[test]
fn an_old_patch_of_an_mtd_partition_is_applied() {
    let (old, new) = (sha1(b"old kernel"), sha1(b"new"));
    let name = format!("MTD:boot:10:{old}:3:{new}");
    let script = format!(
        r#"assert(apply_patch_check("/system/bin/sh", "{old}"), apply_patch_check("{name}"));
        apply_patch("{name}", "-", {new}, 3, {old}, package_extract_file("p"));"#
    );
    let desk = Desk::new(&script, &[("p", &bsdiff(b"old kernel", b"new"))]);
    desk.put("old/boot.img", "old kernel");
    desk.extract("--source old").is(0);
    desk.holds("out/boot.img", "new");
}

#[test]
fn a_list_without_hashes_is_held_to_the_scripts_own_check() {
    let script = format!(
        r#"if range_sha1("/dev/block/by-name/APP", "2,0,1") == "{}" then
          block_image_update("/dev/block/by-name/APP", package_extract_file("list"), "none", "none");
        else abort("unexpected contents"); endif;"#,
        sha1(&blocks("a"))
    );
    let desk = Desk::new(
        &script,
        &[("list", b"1\n1\nmove 2,0,1 2,1,2\n"), ("none", b"")],
    );
    desk.put("old/app.img", blocks("xbc"));
    let outcome = desk.extract("--source old");
    outcome
        .is(1)
        .says("does not apply to old/app.img")
        .says(&sha1(&blocks("x")));
    desk.put("old/app.img", blocks("abc"));
    desk.extract("--source old").is(0);
    desk.holds("out/APP.img", blocks("aac"));
}

#[test]
fn a_failure_that_the_script_ignores_leaves_no_image() {
    let script = r#"package_extract_file("list", "/dev/block/by-name/boot");
        block_image_update("/dev/block/by-name/system", package_extract_file("list"), "new.br", "new.br");"#;
    let desk = Desk::new(
        script,
        &[("list", b"4\n1\n0\n0\nnew 2,0,1\n"), ("new.br", b"\x06")],
    );
    desk.extract("")
        .is(1)
        .says("new.br holds 0 bytes of new data");
    assert!(!desk.path("out").exists());
}

#[test]
fn packages_without_images_are_named() {
    let desk = Desk::new("", &[("payload.bin", b"CrAU")]);
    desk.extract("").is(1).says("A/B").says("payload.bin");
    let desk = Desk::of_test_package("file-install");
    desk.extract("")
        .is(1)
        .says("p.zip writes no partition image");
    assert!(!desk.path("out").exists());
}

#[test]
fn a_script_that_always_reboots_ends() {
    let desk = Desk::new(r#"reboot_now("/dev/block/by-name/misc", "")"#, &[]);
    desk.extract("")
        .is(1)
        .says("the script still reboots after 8 stages");
}

#[test]
fn an_update_that_moves_nothing_keeps_blocks_and_may_shrink() {
    let script = format!(
        r#"range_sha1(/dev/block/odm, "2,1,2") == "{}" || abort();
        block_image_update(/dev/block/odm, package_extract_file(list), new, new);
        range_sha1(/dev/block/odm, "2,0,2") == "{}" || abort();"#,
        sha1(&blocks("b")),
        sha1(&blocks("nb"))
    );
    let desk = Desk::new(
        &script,
        &[("list", b"4\n1\n0\n0\nnew 2,0,1\n"), ("new", &blocks("n"))],
    );
    desk.extract("").is(1).says("odm.img: at least 8192 bytes");
    desk.put("old/odm.img", blocks("abc"));
    desk.extract("--source old").is(0);
    desk.holds("out/odm.img", blocks("nb"));
}
