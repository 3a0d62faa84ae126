//! Op lists, and where they put partitions.

use edify::android::dynamic::{Metadata, Name, OpList};

use crate::supers::*;

#[test]
fn a_full_list_aligns_each_partition_and_rounds_its_size() {
    let phone = phone_with(&empty(), "");
    update(&phone, &format!("{FULL}\nadd odm main\nresize odm 0x1001")).unwrap();
    let placed = ["system", "vendor", "odm"].map(|name| extents(&phone, name));
    assert_eq!(placed, ["8..18", "20..26", "28..30"]);
}

#[test]
fn growing_fills_the_slack_and_then_the_lowest_gaps() {
    for (ops, expected) in [
        ("resize system 45056", "8..19"),
        ("resize system 61440", "8..20 28..31"),
        ("resize system 61440\nresize system 53248", "8..20 28..29"),
        ("resize system 61440\nresize system 4096", "8..9"),
        ("remove vendor\nresize system 61440", "8..23"),
        ("resize vendor 0\nresize system 0", ""),
    ] {
        let phone = installed();
        update(&phone, ops).unwrap();
        assert_eq!(extents(&phone, "system"), expected, "{ops}");
    }
    let phone = installed();
    update(&phone, "resize system 4096\nresize vendor 73728").unwrap();
    assert_eq!(extents(&phone, "vendor"), "20..28 12..20 28..30");
}

#[test]
fn the_kernels_alignment_replaces_the_stored_one() {
    let phone = phone_with(&empty(), "");
    phone.edit(|disk| disk.minimum_io_size = Some(512));
    update(&phone, FULL).unwrap();
    assert_eq!(extents(&phone, "vendor"), "18..24");
    assert_eq!(open(&phone).read().unwrap().devices[0].alignment, 512);
}

#[test]
fn slack_stops_at_the_end_of_an_unaligned_device() {
    let devices = vec![device("super", 10), device("more", 12)];
    let phone = phone_with(&Metadata { devices, ..empty() }, "");
    update(&phone, "add a default\nresize a 4096\nresize a 16384").unwrap();
    assert_eq!(extents(&phone, "a"), "8..10 1:8..10");
}

#[test]
fn groups_change_and_the_default_one_survives() {
    let phone = installed();
    let ops = "move system default\nremove vendor\nremove ghost\nremove_group main
        remove_group ghost\nremove_group other\nadd_group new 4096\nresize_group new 8192";
    update(&phone, ops).unwrap();
    let groups = |phone| {
        let groups = open(phone).read().unwrap().groups;
        Vec::from_iter(groups.iter().map(|it| format!("{} {}", it.name, it.limit)))
    };
    assert_eq!(groups(&phone), ["default 0", "new 8192"]);
    update(&phone, "add odm new\nremove_all_groups").unwrap();
    assert_eq!(groups(&phone), ["default 0"]);
    assert_eq!(open(&phone).read().unwrap().partitions.len(), 1);
    assert_eq!(extents(&phone, "system"), "8..18");
}

#[test]
fn slot_b_has_its_own_names_metadata_and_half() {
    let phone = phone_with(&empty(), "androidboot.slot_suffix=_b");
    let slot_a = phone.get(SUPER)[PRIMARY..][..4096].to_vec();
    update(
        &phone,
        &format!("{FULL}\nmove vendor default\nresize vendor 81920"),
    )
    .unwrap();
    assert_eq!(extents(&phone, "system_b"), "36..46");
    assert_eq!(extents(&phone, "vendor_b"), "48..64 8..12");
    assert!(
        open(&phone)
            .read()
            .unwrap()
            .group(&"main_b".into())
            .is_some()
    );
    assert_eq!(phone.get(SUPER)[PRIMARY..][..4096], slot_a);
    map(&phone, "system").unwrap();
    assert_eq!(phone.mapped(), ["system_b"]);

    phone.put("/default.prop", "ro.virtual_ab.enabled=true");
    update(&phone, FULL.replace("vendor", "odm").as_str()).unwrap();
    assert_eq!(extents(&phone, "system_b"), "12..22");
}

#[test]
fn a_bad_op_is_named_and_nothing_is_unmapped_or_written() {
    let long = "x".repeat(37);
    for (op, problem) in [
        ("shrink system 1", "unknown op"),
        ("resize system", "expected `resize NAME SIZE`"),
        ("remove_all_groups now", "expected `remove_all_groups`"),
        ("add a b c d", "expected `add NAME GROUP`"),
        ("resize system -1", "-1 is not a size in bytes"),
        ("add_group g 4G", "4G is not a size in bytes"),
        ("resize odm 1", "there is no partition odm"),
        ("move odm main", "there is no partition odm"),
        ("move system other", "there is no group other"),
        ("add odm other", "there is no group other"),
        ("add system main", "partition system already exists"),
        ("add_group main 0", "group main already exists"),
        ("add_group default 0", "group default already exists"),
        ("resize_group other 1", "there is no group other"),
        (
            "resize_group default 1",
            "the default group cannot be resized",
        ),
        ("remove_group main", "group main still holds system"),
        (
            "resize vendor 200000",
            "group main would hold 208896 bytes, over its limit of 196608",
        ),
        (
            "resize vendor 18446744073709551615",
            "group main would hold 18446744073709551615 bytes, over its limit of 196608",
        ),
        (
            &format!("add {long} main"),
            &format!("the name {long} must have at most 36 bytes, none of them NUL"),
        ),
    ] {
        let expected = format!("op list line 3, `{op}`: {problem}");
        assert_refused(
            &format!("# first\nresize system 8192\n{op} # why"),
            &expected,
        );
    }
}

#[test]
fn results_that_do_not_fit_are_refused() {
    assert_refused(
        "resize_group main 0\nresize system 1000000",
        "op list line 2, `resize system 1000000`: \
         system in group main needs 962560 more bytes, but super has 155648 free",
    );
    assert_refused(
        "resize system 8192\nresize_group main 4096",
        "the op list leaves group main with 32768 bytes, over its limit of 4096",
    );
    assert_refused(
        &String::from_iter((0..80).map(|number| format!("add p{number} main\n"))),
        "the op list leaves 4600 bytes of metadata, but super has room for 4096",
    );
    assert_refused(
        &"remove a\n".repeat(4097),
        "op list line 4097, `remove a`: the list has more than the limit of 4096 ops",
    );
}

fn assert_refused(ops: &str, expected: &str) {
    let phone = installed();
    map(&phone, "system").unwrap();
    assert_eq!(update(&phone, ops).unwrap_err(), expected);
    assert_eq!(phone.mapped(), ["system"]);
    assert_eq!(phone.writes(), 0);
}

#[test]
fn a_list_saved_on_windows_reads_the_same() {
    let saved = format!("\u{feff}{}", FULL.replace('\n', "\r\n"));
    let saved = Vec::from_iter(saved.encode_utf16().flat_map(u16::to_le_bytes));
    assert_eq!(
        OpList::parse(&saved).unwrap(),
        OpList::parse(FULL.as_bytes()).unwrap()
    );
}

#[test]
fn final_sizes_need_no_device() {
    let ops = "resize old 1\nadd kept default\nresize kept 2\nremove_all_groups\nadd_group g 0
        add a g\nadd b g\nadd c g\nresize a 9\nresize a 3\nremove b";
    let sizes = OpList::parse(ops.as_bytes()).unwrap().final_sizes();
    let expected = [("a", 3), ("c", 0), ("kept", 2)].map(|(name, size)| (Name::from(name), size));
    assert_eq!(sizes, expected.into());
}
