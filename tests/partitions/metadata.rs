//! The format of super's metadata, and its copies.

use edify::android::dynamic::{self, Damage, Extent, Geometry, Metadata, OpList};
use sha2::{Digest, Sha256};

use crate::mutation::mutated;
use crate::supers::*;
use crate::support::model::{Fate, Model, Operation};

/// Recomputes both checksums of a version 10.0 copy after a change.
fn reseal(copy: &mut [u8]) {
    let tables = Sha256::digest(&copy[128..]);
    copy[48..80].copy_from_slice(&tables);
    copy[12..44].fill(0);
    let header = Sha256::digest(&copy[..128]);
    copy[12..44].copy_from_slice(&header);
}

fn update_or_format(phone: &Model, image: &[u8]) -> Result<(), String> {
    let ops = OpList::parse(FULL.as_bytes()).unwrap();
    dynamic::update(phone, &ops, Some(image)).map_err(|error| error.to_string())
}

#[test]
fn every_version_survives_a_round_trip_and_is_no_newer_than_it_must_be() {
    for (attributes, header_flags, minor) in [(1, None, 0), (4, None, 1), (1, Some(3), 2)] {
        let mut metadata = edited(&empty(), &format!("{FULL}\nadd {} main", "n".repeat(36)));
        metadata.partitions[0].attributes = attributes;
        metadata.partitions[1].extents.push(Extent {
            device: None,
            sectors: 0..8,
        });
        metadata.header_flags = header_flags;
        let bytes = metadata.to_bytes();
        assert_eq!(bytes[..8], [0x30, 0x50, 0x4c, 0x41, 10, 0, minor, 0]);
        assert_eq!(Metadata::parse(&bytes, GEOMETRY, 0), Ok(metadata));
    }
}

#[test]
fn flagged_names_gain_the_slots_suffix() {
    let mut bytes = edited(&empty(), "add_group main 0\nadd system main").to_bytes();
    let (partition, second_group, device) = (128, 128 + 52 + 48, 128 + 52 + 96);
    bytes[partition + 36] |= 2;
    bytes[second_group + 36] = 1;
    bytes[device + 60] = 1;
    reseal(&mut bytes);
    let mut expected = edited(&empty(), "add_group main_b 0\nadd system_b main_b");
    expected.devices[0].name = "super_b".into();
    assert_eq!(Metadata::parse(&bytes, GEOMETRY, 1), Ok(expected));
}

#[test]
fn a_damaged_copy_is_passed_over_and_then_mended() {
    for offset in [4096 + 40, 8192, PRIMARY + 200, BACKUP + 20] {
        let phone = installed();
        let sound = phone.get(SUPER);
        flip(&phone, &[offset]);
        assert_eq!(extents(&phone, "vendor"), "20..26");
        update(&phone, "").unwrap();
        assert!(phone.get(SUPER) == sound, "byte {offset}");
    }
}

#[test]
fn two_damaged_copies_are_no_metadata() {
    for (primary, backup, damage) in [
        (4096, 8192, "the geometry is missing"),
        (4096 + 44, 8192, "the geometry fails its checksum"),
        (PRIMARY, BACKUP, "the header is missing"),
        (
            PRIMARY + 6,
            BACKUP,
            "version 10.64 is not one of 10.0 to 10.2",
        ),
        (PRIMARY + 90, BACKUP, "the header fails its checksum"),
        (PRIMARY + 130, BACKUP, "the table fails its checksum"),
    ] {
        let phone = installed();
        flip(&phone, &[primary, backup]);
        let expected = format!("{SUPER} has no dynamic partition metadata: {damage}");
        assert_eq!(update(&phone, FULL).unwrap_err(), expected);
        assert_eq!(map(&phone, "system").unwrap_err(), expected);
        assert_eq!(phone.writes(), 0);
    }
}

#[test]
fn the_packages_empty_super_formats_a_blank_one() {
    let phone = Model::blank();
    phone.put(SUPER, vec![0xee; 64 * 4096]);
    assert_eq!(
        update_or_format(&phone, &empty_image(&empty())[..4200]).unwrap_err(),
        "super has no metadata, and the package's empty super image is unusable: \
         the header is cut short"
    );
    let devices = vec![device("super", 65)];
    assert_eq!(
        update_or_format(&phone, &empty_image(&Metadata { devices, ..empty() })).unwrap_err(),
        format!("{SUPER} has 262144 bytes, but the dynamic partition metadata needs 266240")
    );
    assert_eq!(phone.writes(), 0);

    update_or_format(&phone, &empty_image(&empty())).unwrap();
    let (image, copy) = (phone.get(SUPER), edited(&empty(), FULL).to_bytes());
    let blocks = Vec::from_iter(image.chunks(4096));
    assert_eq!(blocks[0], [0; 4096]);
    assert_eq!(blocks[1..3], [GEOMETRY.to_bytes(), GEOMETRY.to_bytes()]);
    assert!(blocks[3..7].iter().all(|block| block.starts_with(&copy)));
}

#[test]
fn the_empty_super_never_replaces_metadata_that_may_be_sound() {
    let phone = phone_with(&edited(&empty(), "add scratch default"), "");
    update_or_format(&phone, b"not even read").unwrap();
    assert_eq!(extents(&phone, "scratch"), "");

    for (unreadable, damaged) in [(PRIMARY, BACKUP), (BACKUP, PRIMARY)] {
        let phone = installed();
        flip(&phone, &[damaged]);
        phone.edit(|disk| disk.unreadable.insert(unreadable as u64 / 4096));
        let error = update_or_format(&phone, &empty_image(&empty())).unwrap_err();
        assert_eq!(error, format!("cannot read {SUPER}: I/O error"));
        assert_eq!(phone.writes(), 0);
    }
}

#[test]
fn a_write_that_is_dropped_is_an_error() {
    let phone = Model::watched(installed().disk(), |event| match event.operation {
        Operation::Write => Fate::Omitted,
        _ => Fate::Happens,
    });
    assert_eq!(
        update(&phone, "remove vendor").unwrap_err(),
        format!("{SUPER} did not keep the metadata written at byte {BACKUP}")
    );
}

#[test]
fn every_truncation_is_damage() {
    let image = empty_image(&edited(&empty(), FULL));
    for length in 0..image.len() {
        let damage = Metadata::parse_empty_image(&image[..length], 0).unwrap_err();
        assert!(
            matches!(damage, Damage::Missing(_) | Damage::Truncated(_)),
            "{damage}"
        );
    }
}

#[test]
fn a_geometry_with_impossible_numbers_is_damage() {
    for (geometry, expected) in [
        (
            Geometry {
                copy_size: u32::MAX - 511,
                ..GEOMETRY
            },
            "metadata's room cannot be 4294966784",
        ),
        (
            Geometry {
                slots: 0,
                ..GEOMETRY
            },
            "slot count cannot be 0",
        ),
        (
            Geometry {
                block_size: 0,
                ..GEOMETRY
            },
            "block size cannot be 0",
        ),
    ] {
        let damage = Geometry::parse(&geometry.to_bytes()).unwrap_err();
        assert_eq!(damage.to_string(), format!("the {expected}"));
    }
}

/// The checksums are made right again, so that the damage reaches the code behind them.
#[test]
fn mutated_metadata_gives_an_error_or_a_sound_result() {
    let copy = edited(&empty(), FULL).to_bytes();
    let (mut random, mut outcomes) = (fastrand::Rng::with_seed(6), [0; 2]);
    let mut image = installed().get(SUPER);
    for _ in 0..3000 {
        let mut bytes = mutated(&copy, &mut random);
        bytes.resize(copy.len(), 0);
        reseal(&mut bytes);
        for offset in [PRIMARY, BACKUP] {
            image[offset..][..bytes.len()].copy_from_slice(&bytes);
        }
        let phone = Model::blank();
        phone.put(SUPER, &image);
        let _ = map(&phone, "system");
        let updated = update(&phone, "resize vendor 4096\nresize system 81920");
        match updated {
            Ok(()) => assert_eq!(open(&phone).read().unwrap().check(), Ok(())),
            Err(_) => assert!(phone.get(SUPER) == image),
        }
        outcomes[usize::from(updated.is_ok())] += 1;
    }
    assert!(outcomes.iter().all(|&count| count > 100), "{outcomes:?}");
}
