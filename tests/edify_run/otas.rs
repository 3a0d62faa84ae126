//! Small OTAs in the shapes that Android's generator gives, through both commands.

use crate::desk::{Desk, blocks, bsdiff, sha1};
use crate::image::sparse;

pub const DEVICE_ASSERT: &str = r#"assert(getprop("ro.product.device") == "dev" ||
    abort("E3004: This package is for dev; this is " + getprop("ro.product.device") + "."););"#;

fn update(function: &str, device: &str, name: &str) -> String {
    format!(
        r#"{function}({device}, package_extract_file("{name}.transfer.list"), "{name}.new.dat", "{name}.patch.dat")"#
    )
}

const FULL_OPS: &[u8] = b"remove_all_groups\nadd_group main 65536\nadd system main\n\
    add vendor main\nresize system 20480\nresize vendor 12288\n";

fn full_body() -> String {
    format!(
        r#"package_extract_dir("install", "/tmp/install");
        set_metadata_recursive("/tmp/install", "uid", 0, "gid", 0, "dmode", 0755, "fmode", 0755);
        run_program("/tmp/install/backuptool.sh", "backup", map_partition("system"), "ext4");
        assert(update_dynamic_partitions(package_extract_file("ops")));
        {} || abort("E1001"); {} || abort("E2001");
        package_extract_file("boot.img", "/dev/block/by-name/boot");"#,
        update("block_image_update", r#"map_partition("system")"#, "system"),
        update("block_image_update", r#"map_partition("vendor")"#, "vendor"),
    )
}

fn full_with(script: &str, ops: &[u8]) -> Desk {
    let entries: [(&str, &[u8]); 10] = [
        ("install/backuptool.sh", b"#!/sbin/sh\n"),
        ("ops", ops),
        ("system.transfer.list", b"4\n3\n0\n0\nnew 4,0,2,3,4\n"),
        ("system.new.dat", &blocks("abc")),
        ("system.patch.dat", b""),
        ("vendor.transfer.list", b"4\n3\n0\n0\nnew 2,0,3\n"),
        ("vendor.new.dat", &blocks("uvw")),
        ("vendor.patch.dat", b""),
        ("boot.img", b"old kernel"),
        ("recovery.img", b"a recovery, longer than boot"),
    ];
    Desk::new(&format!("{DEVICE_ASSERT}{script}"), &entries)
}

pub fn full() -> Desk {
    full_with(&full_body(), FULL_OPS)
}

pub fn two_step() -> Desk {
    let script = format!(
        r#"if get_stage("MISC") == "2/3" then
          package_extract_file("recovery.img", "/dev/block/by-name/recovery");
          set_stage("MISC", "3/3"); reboot_now("MISC", "recovery");
        else if get_stage("MISC") == "3/3" then {} set_stage("MISC", "");
        else package_extract_file("recovery.img", "/dev/block/by-name/boot");
          set_stage("MISC", "2/3"); reboot_now("MISC", "");
        endif; endif;"#,
        full_body()
    );
    full_with(&script.replace("MISC", "/dev/block/by-name/misc"), FULL_OPS)
}

/// From the full OTA's images: system grows, vendor shrinks, and boot is patched.
fn pack_incremental(desk: &Desk) {
    let boot = |data: &[u8]| {
        format!(
            r#"concat("EMMC:", "/dev/block/by-name/boot", ":{}:{}")"#,
            data.len(),
            sha1(data)
        )
    };
    let (old, new) = (boot(b"old kernel"), boot(b"kernel 2"));
    let [system, vendor] = [r#"map_partition("system")"#, r#"map_partition("vendor")"#];
    let script = format!(
        r#"getprop("ro.build.fingerprint") == "old" || abort("E3001");
        range_sha1("/dev/block/by-name/tz", "2,0,1") == "{}" || getprop("any.firmware") || abort("tz");
        patch_partition_check({new}, {old}) || abort("E3005");
        apply_patch_space(16384) || abort("E3006");
        if range_sha1({system}, "2,0,2") == "{}" || {} then ui_print("Verified");
        else check_first_block({system});
          ifelse(block_image_recover({system}, "2,0,2"), ui_print("recovered"), abort("E1004: system"));
        endif;
        {} || abort("E2001");
        assert(update_dynamic_partitions(package_extract_file("ops")));
        {} || abort("E1001");
        patch_partition({new}, {old}, package_extract_file("boot.img.p")) || abort("E3008");"#,
        sha1(b"firmware"),
        sha1(&blocks("ab")),
        update("block_image_verify", system, "system"),
        update("block_image_update", vendor, "vendor"),
        update("block_image_update", system, "system"),
    );
    let list = |total, letters, rest| {
        format!("4\n{total}\n0\n0\nmove {} {rest}\n", sha1(&blocks(letters)))
    };
    let system_list = list(3, "ab", "2,4,6 2 2,0,2\nnew 2,0,1");
    let vendor_list = list(1, "w", "2,0,1 1 2,2,3");
    let entries: [(&str, &[u8]); 8] = [
        (
            "ops",
            b"resize vendor 8192\nresize_group main 99999\nresize system 28672\n",
        ),
        ("system.transfer.list", system_list.as_bytes()),
        ("system.new.dat", &blocks("n")),
        ("system.patch.dat", b""),
        ("vendor.transfer.list", vendor_list.as_bytes()),
        ("vendor.new.dat", b""),
        ("vendor.patch.dat", b""),
        ("boot.img.p", &bsdiff(b"old kernel", b"kernel 2")),
    ];
    desk.pack(&script, &entries);
}

/// With the old images in `old`.
fn incremental() -> Desk {
    let desk = full();
    desk.edify("extract p.zip --out old").is(0);
    pack_incremental(&desk);
    desk
}

fn assert_updated(desk: &Desk, folder: &str) {
    desk.holds(&format!("{folder}/system.img"), blocks("nb_cab_"));
    desk.holds(&format!("{folder}/vendor.img"), blocks("wv"));
}

const OLD_PHONE: &str = "--prop ro.build.fingerprint=old --prop any.firmware=1";

#[test]
fn run_installs_a_full_ota_on_nothing_and_an_incremental_on_that() {
    let desk = full();
    let expected = "
Changed in phone:
  added   boot.img  10 bytes
  added   system.img  20480 bytes
  added   vendor.img  12288 bytes
  added   files/tmp/install/  uid=0 gid=0 mode=0755
  added   files/tmp/install/backuptool.sh  11 bytes, uid=0 gid=0 mode=0755

Only pretended:
  to run /tmp/install/backuptool.sh backup /dev/block/mapper/system ext4, with exit status 0
  that super has room for what the op list asks

The install succeeded.
";
    assert_eq!(
        desk.run("--prop ro.product.device=dev").is(0).text,
        expected
    );
    desk.holds("phone/system.img", blocks("ab_c_"));
    pack_incremental(&desk);
    let outcome = desk.run(OLD_PHONE);
    outcome
        .is(0)
        .says("changed system.img  28672 bytes, was 20480");
    outcome.says("that tz held zeros: there was no tz.img");
    assert_updated(&desk, "phone");
    desk.holds("phone/boot.img", "kernel 2el");
    desk.run(OLD_PHONE).is(0);
    assert_updated(&desk, "phone");
}

#[test]
fn run_takes_a_users_own_images_raw_or_sparse() {
    let desk = incremental();
    std::fs::rename(desk.path("old"), desk.path("phone")).unwrap();
    desk.put("phone/vendor.img", sparse(&[(0xcac1, 3, &blocks("uvw"))]));
    desk.run(OLD_PHONE).is(0);
    assert_updated(&desk, "phone");
}

#[test]
fn run_judges_an_op_list_before_it_changes_an_image() {
    let ops = [FULL_OPS, b"resize system 61440\n"].concat();
    let desk = full_with(&full_body(), &ops);
    desk.put("phone/system.img", "precious");
    let outcome = desk.run("--prop ro.product.device=dev");
    outcome
        .is(7)
        .says("group main would hold 73728 bytes, over its limit of 65536");
    desk.holds("phone/system.img", "precious");
}

#[test]
fn run_does_one_stage_at_a_time() {
    let desk = two_step();
    let run = || desk.run("--prop ro.product.device=dev");
    run().is(0).says("Run the same command again");
    desk.holds("phone/boot.img", "a recovery, longer than boot");
    run().is(0).says("  to reboot to recovery\n");
    assert!(!desk.path("phone/system.img").exists());
    run().is(0).says("The install succeeded.");
    desk.holds("phone/system.img", blocks("ab_c_"));
}

#[test]
fn extract_gives_only_the_images_at_their_final_sizes() {
    let desk = full();
    let expected =
        "out/boot.img  10 bytes\nout/system.img  20480 bytes\nout/vendor.img  12288 bytes\n";
    assert_eq!(desk.extract("").is(0).text, expected);
    assert_eq!(desk.names("out"), ["boot.img", "system.img", "vendor.img"]);
    desk.holds("out/system.img", blocks("ab_c_"));
}

#[test]
fn extract_goes_through_every_stage() {
    let desk = two_step();
    desk.extract("").is(0);
    let images = ["boot.img", "recovery.img", "system.img", "vendor.img"];
    assert_eq!(desk.names("out"), images);
    desk.holds("out/boot.img", "old kernel");
}

#[test]
fn extract_applies_an_incremental_and_leaves_its_sources() {
    let desk = incremental();
    desk.put("old/vendor.img", sparse(&[(0xcac1, 3, &blocks("uvw"))]));
    let before = desk.snapshot("old");
    desk.extract("--source old").is(0);
    assert_updated(&desk, "out");
    desk.holds("out/boot.img", "kernel 2");
    let refusal = "system.img is a source, and sources are never changed";
    std::os::unix::fs::symlink("old", desk.path("alias")).unwrap();
    for out in ["old", "alias", "out/../old"] {
        let outcome = desk.edify(&format!("extract p.zip --source old --out {out}"));
        outcome.is(1).says(refusal);
    }
    let mut after = desk.snapshot("old");
    after.insert(desk.path("old"), before[&desk.path("old")].clone());
    assert!(before == after);
}

#[test]
fn extract_names_missing_sources() {
    let desk = incremental();
    let outcome = desk.extract("");
    outcome.is(1).says("Give --source a folder with:");
    outcome.says(&format!(
        "boot.img: 10 bytes with SHA-1 {}",
        sha1(b"old kernel")
    ));
    std::fs::remove_file(desk.path("old/vendor.img")).unwrap();
    let expected = format!(
        "error: this update is incremental, and old lacks:\n  \
         vendor.img: at least 12288 bytes, with SHA-1 {} in the blocks 2,2,3\n",
        sha1(&blocks("w"))
    );
    assert_eq!(desk.extract("--source old").is(1).text, expected);
    assert!(!desk.path("out").exists());
}

#[test]
fn extract_names_a_wrong_source_and_keeps_what_was_there() {
    for (name, wrong, expected, found) in [
        ("system", blocks("xy___"), blocks("ab"), blocks("xy")),
        ("vendor", blocks("uvx"), blocks("w"), blocks("x")),
        (
            "boot",
            b"bad kernel".into(),
            b"old kernel".into(),
            b"bad kernel".into(),
        ),
    ] {
        let desk = incremental();
        desk.put(&format!("old/{name}.img"), wrong);
        desk.put("out/vendor.img", "the user's");
        let outcome = desk.extract("--source old");
        outcome
            .is(1)
            .says(&format!("the update does not apply to old/{name}.img:"));
        outcome.says(&format!(
            "expected {}\n  found {}",
            sha1(&expected),
            sha1(&found)
        ));
        assert_eq!(desk.names("out"), ["vendor.img"]);
        desk.holds("out/vendor.img", "the user's");
    }
}
