//! `edify run`: the folder, the report, and what is only pretended.

use crate::desk::Desk;
use crate::otas::full;

#[test]
fn a_file_install_is_listed_and_its_attributes_are_recorded() {
    let desk = Desk::of_test_package("file-install");
    desk.put("phone/files/system/stale", "old");
    let outcome = desk.run("");
    outcome.is(0).says("removed files/system/stale\n");
    outcome.says("added   files/system/bin/hi  -> hello\n");
    outcome.says("uid=0 gid=2000 mode=0755\n");
    outcome.says("  to format system: it is empty, without a filesystem\n");
    desk.run("").is(0).says("Nothing changed in phone.");
    let script = r#"rename("/system/bin", "/system/xbin");
        set_metadata("/system/xbin/hello", "selabel", "u:r:a:s0", "capabilities", 0x400);"#;
    desk.pack(script, &[]);
    let outcome = desk.run("");
    outcome
        .is(0)
        .says("gid=2000 mode=0755 capabilities=0x400 selabel=u:r:a:s0\n");
    outcome.says("that /system was mounted when files in it changed");
}

#[test]
fn every_eras_path_finds_the_image() {
    for (call, image) in [
        (
            r#"package_extract_file(x, "/dev/block/by-name/boot")"#,
            "boot",
        ),
        (
            r#"package_extract_file(x, "/dev/block/platform/soc/1d8.ufs/by-name/BOOT")"#,
            "boot",
        ),
        ("package_extract_file(x, /dev/block/mmcblk0p9)", "mmcblk0p9"),
        ("package_extract_file(x, map_partition(odm))", "odm"),
        ("write_raw_image(package_extract_file(x), boot)", "boot"),
        (
            "mount(MTD, boot, /boot); write_raw_image(package_extract_file(x), boot)",
            "boot",
        ),
    ] {
        let desk = Desk::new(&format!("assert({call})"), &[("x", b"new")]);
        let name = format!("phone/{image}.img");
        desk.put(&name, [0; 4096]);
        desk.run("")
            .is(0)
            .says(&format!("changed {image}.img  4096 bytes"));
        desk.holds(&name, [&b"new"[..], &[0; 4093]].concat());
    }
}

#[test]
fn a_users_image_is_as_large_as_its_partition() {
    let desk = Desk::of_test_package("kernel-flash");
    desk.put("phone/boot.img", "ab");
    let outcome = desk.run("");
    outcome
        .is(7)
        .says("has room for 2")
        .says("unless you give --grow");
    desk.holds("phone/boot.img", "ab");
    desk.run("--grow").is(0).says("bytes, was 2");
}

#[test]
fn an_image_added_after_a_format_made_none_keeps_its_size() {
    let desk = Desk::new(
        r#"format("ext4", "EMMC", "/dev/block/by-name/boot", "0", "/boot");"#,
        &[],
    );
    desk.run("").is(0);
    desk.put("phone/boot.img", "ab");
    desk.pack(
        r#"assert(write_value("abc", "/dev/block/by-name/boot"));"#,
        &[],
    );
    desk.run("").is(7).says("has room for 2");
}

#[test]
fn properties_come_from_the_option_and_then_the_folder() {
    let desk = full();
    let outcome = desk.run("");
    outcome
        .is(7)
        .says("E3004")
        .says("--prop ro.product.device=dev\n");
    desk.put("phone/device.prop", "\u{feff}ro.product.device=dev\r\n");
    desk.run("--prop ro.product.device=other")
        .is(7)
        .says("this is other.");
    desk.run("").is(0);
    desk.run("--prop nonsense").is(2);
}

#[test]
fn a_vendor_function_needs_the_users_answer() {
    let desk = Desk::of_test_package("firmware-check");
    desk.run("").is(7).says("--answer demo.verify_trustzone=1");
    desk.run("--answer demo.verify_trustzone=0")
        .is(7)
        .says("needs TrustZone");
    let outcome = desk.run("--answer demo.verify_trustzone=1");
    outcome
        .is(0)
        .says("  that demo.verify_trustzone gave \"1\"\n");
    desk.pack("a.b() || c.d()", &[]);
    let outcome = desk.run("");
    outcome.is(6).says("--answer a.b=t").says("--answer c.d=t");
    desk.run("--answer abort=1").is(2);
}

#[test]
fn programs_have_the_status_that_a_phone_or_the_user_gives() {
    let script = r#"package_extract_file(x, /tmp/x);
        ui_print("absent ", run_program(/tmp/y), " not executable ", run_program(/tmp/x));
        run_program(/sbin/busybox, mount, /system); assert(unmount(/system));
        ui_print("answered ", run_program(/sbin/check)); sleep(9999); wipe_cache();"#;
    let outcome = Desk::new(script, &[("x", b"")]).run("--answer /sbin/check=124");
    outcome
        .is(0)
        .says("absent 256 not executable 256\nanswered 31744\n");
    outcome.says("  to sleep for 9999 s\n  to wipe the cache\n");
}

#[test]
fn formats_empty_only_their_own_partition() {
    let script = r#"format(MTD, cust); mount(MTD, cust, /custom);
        format(f2fs, EMMC, /dev/block/sda9, 0, /data);
        mount(ext4, EMMC, /dev/block/sda9, /data, ro); assert(!write_value(a, /data/a));"#;
    let desk = Desk::new(script, &[]);
    for folder in ["custom", "data", "system"] {
        desk.put(&format!("phone/files/{folder}/old/file"), "x");
    }
    desk.put("phone/sda9.img", [1; 8192]);
    desk.run("").is(0).says("Read-only file system");
    assert!(desk.names("phone/files/custom").is_empty());
    assert!(desk.names("phone/files/data").is_empty());
    desk.holds("phone/files/system/old/file", "x");
    desk.holds("phone/sda9.img", [0; 8192]);
}

#[test]
fn a_newer_folder_is_refused_untouched() {
    let desk = full();
    desk.put("phone/device.state", "edify-device 2\n");
    let expected = "error: cannot use phone/device.state: it has format 2, \
        and this edify knows only 1: use a newer edify\n";
    assert_eq!(desk.run("").is(1).text, expected);
    assert_eq!(desk.names("phone"), ["device.state"]);
}

#[test]
fn an_unusable_package_has_the_updaters_status_and_makes_no_folder() {
    let desk = Desk::new("ui_print(", &[]);
    desk.run("").is(6).says("Nothing was changed.");
    desk.pack("", &[("payload.bin", b"")]);
    desk.run("").is(4);
    desk.edify("run absent.zip --device phone")
        .is(3)
        .says("absent.zip");
    assert_eq!(desk.names(""), ["p.zip"]);
}
