//! Finding super, and mapping its partitions.

use edify::android::dynamic::{self, Extent, Location, Metadata};
use edify::device::{Mapping, Mounted, Segment};

use crate::supers::*;
use crate::support::model::{Fate, Model, Operation};

fn set_mapping(phone: &Model, mapping: Mapping) {
    phone.edit(|disk| {
        disk.mapper
            .mappings
            .insert("system".into(), (mapping, Vec::new()))
    });
}

fn recovery_mapping(read_only: bool, in_use: bool) -> Mapping {
    let node = "/dev/block/dm-9".into();
    Mapping::Active {
        node,
        read_only,
        in_use,
    }
}

#[test]
fn each_source_of_boot_settings_overrides_the_one_before() {
    let phone = Model::blank();
    let tree = "/proc/device-tree/firmware/android";
    for (path, contents, expected) in [
        ("/proc/cmdline", "quiet", "super"),
        ("/proc/cmdline", "androidboot.super_partition=one\n", "one"),
        (
            "/proc/bootconfig",
            "androidboot.super_partition = \"two\"\n",
            "two",
        ),
        ("/default.prop", "ro.boot.super_partition=", "two"),
        ("/default.prop", "ro.boot.super_partition=three", "three"),
        (&format!("{tree}/super_partition"), "four\0", "three"),
        (&format!("{tree}/compatible"), "android,firmware\0", "four"),
        (&format!("{tree}/slot_suffix"), "_b\0", "four_b"),
        (
            "/proc/cmdline",
            "androidboot.android_dt_dir=/elsewhere",
            "three",
        ),
        (
            "/proc/cmdline",
            "androidboot.force_super_partition=five",
            "five",
        ),
    ] {
        phone.put(path, contents);
        let found = Location::find(&phone).path;
        assert_eq!(
            found.to_str().unwrap(),
            format!("/dev/block/by-name/{expected}")
        );
    }
}

#[test]
fn a_retrofit_partition_spans_devices() {
    let devices = vec![device("system", 16), device("vendor", 32)];
    let mut metadata = edited(&Metadata { devices, ..empty() }, FULL);
    metadata.partitions[0].extents.push(Extent {
        device: None,
        sectors: 0..8,
    });
    let phone = phone_with(&metadata, "androidboot.super_partition=system");
    map(&phone, "system").unwrap();
    let segment = |blocks: u64, device: Option<&str>| Segment {
        length: blocks * 4096,
        source: device.map(|name| (format!("/dev/block/by-name/{name}").into(), 8 * 4096)),
    };
    let expected = [
        segment(8, Some("system")),
        segment(2, Some("vendor")),
        segment(1, None),
    ];
    assert_eq!(phone.disk().mapper.mappings["system"].1, expected);

    phone.edit(|disk| disk.names.retain(|path, _| !path.ends_with("vendor")));
    let expected = "cannot open /dev/block/by-name/vendor: No such file or directory";
    assert_eq!(map(&phone, "vendor").unwrap_err(), expected);
    assert_eq!(update(&phone, "remove vendor").unwrap_err(), expected);
}

#[test]
fn an_existing_mapping_is_kept_unless_it_is_of_no_use_and_can_be_replaced() {
    for (existing, node) in [
        (recovery_mapping(false, false), "/dev/block/dm-9"),
        (recovery_mapping(true, true), "/dev/block/dm-9"),
        (recovery_mapping(true, false), "/dev/block/dm-0"),
        (Mapping::Unfinished, "/dev/block/dm-0"),
    ] {
        let phone = installed();
        set_mapping(&phone, existing);
        assert_eq!(map(&phone, "system").unwrap(), node);
    }
}

#[test]
fn an_update_unmaps_what_it_resizes_or_removes() {
    for (ops, left) in [
        ("move system default", &["system", "vendor"][..]),
        ("resize system 4096", &["vendor"]),
        ("remove vendor", &["system"]),
        ("move system default\nremove_all_groups", &[]),
    ] {
        let phone = installed();
        map(&phone, "system").and(map(&phone, "vendor")).unwrap();
        update(&phone, ops).unwrap();
        assert_eq!(phone.mapped(), left, "{ops}");
    }
}

#[test]
fn a_partition_in_use_stops_the_update_before_the_write() {
    let phone = installed();
    set_mapping(&phone, recovery_mapping(false, true));
    let error = || update(&phone, "resize system 4096").unwrap_err();
    assert_eq!(error(), "cannot unmap system: Device or resource busy");
    phone.edit(|disk| {
        disk.mapper.mounts.push(Mounted {
            source: "/dev/block/dm-9".into(),
            point: "/mnt/system".into(),
            filesystem: "ext4".into(),
            read_only: true,
        })
    });
    assert_eq!(error(), "cannot unmap system: it is mounted at /mnt/system");
    set_mapping(&phone, Mapping::Suspended);
    assert_eq!(error(), "cannot unmap system: its mapping is suspended");
    assert_eq!(phone.writes(), 0);
}

#[test]
fn unmapping_outlasts_a_brief_user_and_accepts_an_absent_name() {
    let mut refusals = 0..3;
    let phone = Model::watched(installed().disk(), move |event| {
        match event.operation == Operation::Naming && refusals.next().is_some() {
            true => Fate::Fails(nix::errno::Errno::EBUSY),
            false => Fate::Happens,
        }
    });
    map(&phone, "system").unwrap();
    for _ in 0..2 {
        dynamic::unmap(&phone, b"system").unwrap();
        assert_eq!(phone.mapped(), [""; 0]);
    }
}

#[test]
fn only_mapping_needs_device_mapper() {
    let phone = installed();
    phone.edit(|disk| disk.mapper.is_absent = true);
    update(&phone, "resize system 4096").unwrap();
    let expected = "cannot map system: this system has no device-mapper";
    assert_eq!(map(&phone, "system").unwrap_err(), expected);
}

#[test]
fn a_partition_that_cannot_be_mapped_safely_says_why() {
    let mut metadata = edited(
        &empty(),
        &format!("{FULL}\nadd a main\nadd b main\nadd c main"),
    );
    let extent = |sectors| {
        vec![Extent {
            device: Some(0),
            sectors,
        }]
    };
    metadata.partitions[3].extents = extent(0..8);
    metadata.partitions[4].extents = extent(72..80);
    let phone = phone_with(&metadata, "");
    for (name, expected) in [
        (
            "odm",
            &format!("there is no dynamic partition odm; {SUPER} has system, vendor, a, b, c")[..],
        ),
        ("a", "cannot map a: its size is 0"),
        (
            "b",
            "cannot map b: super has a part of b outside the usable area of super",
        ),
        (
            "c",
            "cannot map c: super has system and c on the same sectors",
        ),
        (
            "system",
            "cannot map system: super has system and c on the same sectors",
        ),
    ] {
        assert_eq!(map(&phone, name).unwrap_err(), expected);
    }
    map(&phone, "vendor").unwrap();
    // A full package is the way out.
    update(&phone, FULL).unwrap();
    map(&phone, "system").unwrap();
}

#[test]
fn names_that_have_their_suffix_use_slot_0_and_get_no_other() {
    let ops = "remove_all_groups\nadd_group main_a 0\nadd system_a main_a\nresize system_a 8192";
    for suffix in ["", "_a", "_b"] {
        let phone = phone_with(&empty(), &format!("androidboot.slot_suffix={suffix}"));
        let slot_1 = phone.get(SUPER)[PRIMARY + 4096..][..4096].to_vec();
        update(&phone, ops).unwrap();
        update(&phone, "resize_group main_a 65536").unwrap();
        map(&phone, "system_a").unwrap();
        assert_eq!(phone.mapped(), ["system_a"]);
        dynamic::unmap(&phone, b"system_a").unwrap();
        assert_eq!(phone.mapped(), [""; 0]);
        assert_eq!(phone.get(SUPER)[PRIMARY + 4096..][..4096], slot_1);
        phone.put("/proc/cmdline", "");
        assert_eq!(extents(&phone, "system_a"), "8..10");
    }
}

#[test]
fn a_group_may_end_like_a_slot() {
    let phone = phone_with(&empty(), "androidboot.slot_suffix=_a");
    update(
        &phone,
        "add_group group_b 0\nadd system group_b\nresize system 4096",
    )
    .unwrap();
    assert_eq!(extents(&phone, "system_a"), "8..9");
}

#[test]
fn what_recovery_mapped_from_slot_1_is_not_replaced_from_slot_0() {
    let phone = phone_with(&empty(), "androidboot.slot_suffix=_b");
    update(&phone, "add system_b default\nresize system_b 4096").unwrap();
    let mapped = (recovery_mapping(true, false), Vec::new());
    phone.edit(|disk| disk.mapper.mappings.insert("system_b".into(), mapped));
    assert_eq!(map(&phone, "system_b").unwrap(), "/dev/block/dm-9");
}
