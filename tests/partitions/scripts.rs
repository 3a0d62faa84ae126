//! The builtins, as a script sees them.

use edify::device::{Access, System};

use crate::supers::*;
use crate::support::model::{Model, PACKAGE};
use crate::support::package::{Zip, sha1};
use crate::support::pipe::Seen;

pub fn run(phone: &Model, script: &str) -> Seen {
    let zip = Zip::script(script)
        .stored("ops", "resize odm 1")
        .stored("empty", "");
    phone.put(PACKAGE, zip.bytes());
    phone.install(&Model::options())
}

#[test]
fn mapping_gives_a_path_and_unmapping_gives_true() {
    let phone = installed();
    let script = "ui_print(map_partition(vendor), map_partition(vendor), unmap_partition(vendor));";
    run(&phone, script).expect(0, "/dev/block/dm-0/dev/block/dm-0t");
    assert_eq!(phone.mapped(), [""; 0]);
}

#[test]
fn a_failure_says_why_and_gives_false() {
    for (call, reason) in [
        (
            "update_dynamic_partitions(package_extract_file(ops), package_extract_file(empty))",
            "op list line 1, `resize odm 1`: there is no partition odm",
        ),
        (
            &format!("block_image_recover(\"{SUPER}\", \"2,0,1\")"),
            &format!("cannot repair {SUPER}: it has no error correction data"),
        ),
    ] {
        let (name, _) = call.split_once('(').unwrap();
        let seen = run(&installed(), &format!("{call} || ui_print(false);"));
        seen.expect(0, &format!("{name}: {reason}\nfalse"));
    }
}

#[test]
fn the_package_may_lack_the_empty_super() {
    let script = "update_dynamic_partitions(package_extract_file(ops), package_extract_file(absent)) || abort(no);";
    let install = |phone: &Model| {
        let zip = Zip::script(script).stored("ops", "remove vendor");
        phone.put(PACKAGE, zip.bytes());
        phone.install(&Model::options())
    };
    let phone = installed();
    install(&phone).expect(0, "");
    let unknown = format!("there is no dynamic partition vendor; {SUPER} has system");
    assert_eq!(map(&phone, "vendor"), Err(unknown));

    // Without metadata there is nothing to start from.
    phone.put(SUPER, vec![0; 1 << 20]);
    let seen = install(&phone);
    assert_eq!(seen.status, 7);
    assert!(seen.screen().contains("has no dynamic partition metadata"));
    assert!(
        seen.screen()
            .contains("fastboot wipe-super super_empty.img")
    );
}

#[test]
fn mapping_what_does_not_exist_yet_shows_only_if_an_abort_follows() {
    let (blank, unsized_odm) = (installed(), installed());
    blank.put(SUPER, vec![0; 1 << 20]);
    update(&unsized_odm, "add odm main").unwrap();
    for (phone, reason) in [
        (installed(), "there is no dynamic partition odm"),
        (blank, "has no dynamic partition metadata"),
        (unsized_odm, "its size is 0"),
    ] {
        run(
            &phone,
            "map_partition(odm); map_partition(odm) || ui_print(false);",
        )
        .expect(0, "false");
        let seen = run(&phone, "map_partition(odm) || abort(no);");
        assert!(seen.screen().contains(reason), "{seen:?}");
    }
    let phone = installed();
    phone.edit(|disk| disk.mapper.is_absent = true);
    assert!(
        run(&phone, "map_partition(system);")
            .screen()
            .contains("no device-mapper")
    );
}

#[test]
fn a_verified_partition_can_still_be_unmapped_wherever_the_call_stands() {
    let list = format!("4\n1\n0\n0\nmove {} 2,1,2 1 2,0,1\n", sha1([0xee; 4096]));
    let call = |name: &str, device: &str, list: &str| {
        format!("block_image_{name}({device}, {list}package_extract_file(list), empty, empty)")
    };
    let verify = call("verify", "map_partition(system)", "");
    let unmap = "unmap_partition(system) || abort();";
    for script in [
        format!("{verify} || abort(); {unmap}"),
        format!("unmap_partition(if {verify} then system else abort() endif) || abort();"),
        format!(
            "{verify} && {} || abort();",
            call("update", "\"/dev/block/by-name/other\"", unmap)
        ),
    ] {
        let phone = installed();
        phone.put("/dev/block/by-name/other", [0xee; 8192]);
        // Otherwise the move's result would be there already.
        let node = map(&phone, "system").unwrap();
        let system = (&phone as &dyn System).open(node, Access::Update);
        system.unwrap().write_at(b"old", 4096).unwrap();
        let zip = Zip::script(script)
            .stored("list", &list)
            .stored("empty", "");
        phone.put(PACKAGE, zip.bytes());
        phone.install(&Model::options()).expect(0, "");
        assert_eq!(phone.mapped(), [""; 0]);
    }
}
