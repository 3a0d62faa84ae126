//! `edify show`.

use crate::support::package::{Zip, blocks};
use crate::support::workshop::Workshop;

const SCRIPT: &str = r#"getprop("ro.product.device") == "heron" || getprop("ro.product.device") == "egret" || abort("E3004");
(!less_than_int(1700000000, getprop("ro.build.date.utc"))) || abort("E3003");
assert(acme.verify_modem("M1") == "1");
if range_sha1(map_partition("vendor"), "2,0,1") == "00" ||
   block_image_verify(map_partition("vendor"), package_extract_file("v.list"), "e", "e") then ui_print("ok") else abort() endif;
assert(update_dynamic_partitions(package_extract_file("ops")));
block_image_update(map_partition("system"), package_extract_file("s.list"), "boot.img", "e") || abort();
block_image_update(map_partition("vendor"), package_extract_file("v.list"), "e", "e") || (delete("/data/x"); abort());
range_sha1(map_partition("system"), "2,0,1") == "00" || abort();
package_extract_dir("install", "/tmp/install");
if file_getprop("/tmp/choices", "wipe") == "1" then
  format("ext4", "EMMC", "/dev/block/by-name/userdata", "0", "/data");
else
  is_mounted("/data") && delete_recursive("/data/dalvik-cache", "/data/tmp");
endif;
package_extract_dir("install", "/system/addon");
run_program("/tmp/install/backup.sh", "restore");
write_raw_image("/tmp/install/recovery.img", "recovery");
package_extract_file("boot.img", add_slot_suffix("/dev/block/by-name/boot"));
"#;

fn workshop(script: &str) -> Workshop {
    let zip = Zip::script(script)
        .stored("ops", "remove old\nresize system 1048576\n")
        .stored("s.list", "4\n2\n0\n0\nnew 2,0,2\n")
        .stored(
            "v.list",
            format!("4\n1\n0\n0\nmove {:040} 2,0,1 1 2,1,2\n", 0),
        )
        .stored("boot.img", blocks("ab"))
        .stored("install/recovery.img", blocks("a"));
    let workshop = Workshop::new();
    workshop.write("update.zip", zip.bytes());
    workshop
}

#[test]
fn one_screen_says_what_a_package_does() {
    assert_eq!(
        workshop(SCRIPT).edify("show update.zip").succeeded().stdout,
        r#"Accepts
  ro.product.device is "heron" or "egret"
  ro.build.date.utc is at most "1700000000"
  acme.verify_modem("M1") is "1"
  needs the expected contents in vendor
Partitions
  removes old
  resizes system (1.00 MiB)
  writes system (8.00 KiB, from boot.img)
  patches vendor (4.00 KiB, by blocks)
  formats userdata (as ext4)  if [1]
  writes recovery (4.00 KiB, from install/recovery.img)
  writes boot (8.00 KiB, from boot.img)
Files
  deletes the folder /data/dalvik-cache, /data/tmp  if [2]
  installs into /system/addon (4.00 KiB, 1 file from install)
Programs
  calls the vendor function acme.verify_modem
  runs /tmp/install/backup.sh restore
Depends on
  [1] line 11: file_getprop("/tmp/choices", "wipe") == "1"
  [2] line 14: is_mounted("/data")  unless [1]
A program or a vendor function may change anything else.
"#
    );
}

#[test]
fn json_has_every_row_with_its_line_and_its_test() {
    let json = workshop(SCRIPT)
        .edify("show update.zip --format json")
        .succeeded()
        .stdout;
    for row in [
        r#"{"line": 12, "action": "formats", "subject": "userdata", "detail": "as ext4", "bytes": null, "depends_on": {"test": 1, "is": true}}"#,
        r#"{"line": 19, "action": "writes", "subject": "boot", "detail": "from boot.img", "bytes": 8192, "depends_on": null}"#,
        r#"{"test": 2, "line": 14, "text": "is_mounted(\"/data\")", "depends_on": {"test": 1, "is": false}}"#,
    ] {
        assert!(json.contains(row), "{json}");
    }
}

#[test]
fn a_long_script_is_cut_to_a_screen_unless_all_is_asked_for() {
    let calls = (0..500).map(|n| format!("delete(/system/f{n}); run_program(/sbin/sh, s{n});"));
    let workshop = workshop(&String::from_iter(calls));
    let short = workshop.edify("show update.zip").succeeded().stdout;
    assert!(
        short.lines().count() < 20 && short.contains("and 490 more: see --all"),
        "{short}"
    );
    let whole = workshop.edify("show update.zip --all").succeeded().stdout;
    assert!(whole.contains("/system/f499\n") && whole.contains("runs /sbin/sh s499\n"));
}
