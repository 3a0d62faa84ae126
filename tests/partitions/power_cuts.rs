//! Whole packages, interrupted at every point and run again.

use std::path::Path;
use std::sync::Arc;

use edify::android::dynamic::Metadata;
use edify::blocks::RangeSet;
use edify::device::{Access, System};
use fastrand::Rng;
use nix::errno::Errno;

use crate::reruns::INCREMENTAL;
use crate::supers::*;
use crate::support::lists::Incremental;
use crate::support::model::{Change, Disk, Event, Fate, Model, Operation, PACKAGE};
use crate::support::package::{Zip, random_bytes, sha1};
use crate::trial::{Judge, Tally, Trial, assert_needed, no_omission};

const UPDATE: &str = "assert(update_dynamic_partitions(package_extract_file(ops)));\n";

fn trial(start: Disk, zip: Zip, judge: Judge) -> Trial {
    Trial {
        start: start.with_file(PACKAGE, zip.bytes()),
        options: Model::options(),
        judge,
        omission: no_omission(),
    }
}

/// Requires every copy of the geometry, and of the metadata in these slots, to be `expected`.
fn has_metadata(expected: Metadata, slots: &'static [usize]) -> Judge {
    Box::new(move |disk| {
        let (image, copy) = (disk.partition("super"), expected.to_bytes());
        let offsets = slots
            .iter()
            .flat_map(|slot| [PRIMARY, BACKUP].map(|it| it + slot * 4096));
        let mut wrong = offsets.filter(|&offset| !image[offset..].starts_with(&copy));
        match wrong.next() {
            Some(offset) => Err(format!("wrong metadata at byte {offset}")),
            None if image[4096..PRIMARY] != GEOMETRY.to_bytes().repeat(2) => {
                Err("wrong geometry".into())
            }
            None => Ok(()),
        }
    })
}

/// `phone`'s super, with a byte spoilt at each of these offsets.
fn spoilt(phone: Model, offsets: &[usize]) -> Disk {
    flip(&phone, offsets);
    phone.disk()
}

/// Only the ops, sometimes with one copy damaged beforehand.
fn metadata_trial(rng: &mut Rng) -> Trial {
    let damage: [&[usize]; 4] = [&[], &[PRIMARY], &[BACKUP], &[4096]];
    let expected = edited(&edited(&empty(), FULL), INCREMENTAL);
    trial(
        spoilt(installed(), damage[rng.usize(..4)]),
        Zip::script(UPDATE).stored("ops", INCREMENTAL),
        has_metadata(expected, &[0]),
    )
}

/// A full package on a super that has lost its geometry or its metadata, and no cache.
fn format_trial(rng: &mut Rng) -> Trial {
    let damage = if rng.bool() {
        [4096, 8192]
    } else {
        [PRIMARY, BACKUP]
    };
    let mut start = spoilt(phone_with(&empty(), ""), &damage).with_capacity("/cache", 0);
    start.names.remove(Path::new("/cache"));
    let script = UPDATE.replace("(ops)", "(ops), package_extract_file(empty)");
    let zip = Zip::script(script)
        .stored("ops", FULL)
        .stored("empty", empty_image(&empty()));
    trial(start, zip, has_metadata(edited(&empty(), FULL), &[0, 1]))
}

/// A random update of eight blocks, and then a move between the old and the new last two.
fn with_move(rng: &mut Rng, from: usize, to: usize) -> Incremental {
    let mut update = Incremental::random(rng, 8);
    update.old.extend(random_bytes(rng, (from + 2 - 8) * 4096));
    let moved = &update.old[from * 4096..];
    let (source, target) = (
        format!("2,{from},{}", from + 2),
        format!("2,{to},{}", to + 2),
    );
    update.list += &format!("move {} {target} 2 {source}\n", sha1(moved));
    if to > 8 {
        update.list += &format!("zero 2,8,{to}\n");
    }
    update.new.resize(to * 4096, 0);
    update.new.extend(moved);
    update
}

/// As LineageOS generates it: all is verified, what shrinks is patched, then the ops, then the rest.
///
/// System grows into the blocks that vendor's update read.
fn incremental_trial(rng: &mut Rng) -> Trial {
    let (vendor, system) = (with_move(rng, 14, 8), with_move(rng, 8, 12));
    let phone = phone_with(&empty(), "");
    update(
        &phone,
        &format!("{FULL}\nresize vendor 65536\nresize system 49152"),
    )
    .unwrap();
    let ops = "move system default\nmove vendor default\nresize vendor 40960\nremove_group main
        add_group next 0\nadd product next\nresize system 57344\nresize product 4096
        move system next\nmove vendor next";
    let call = |function: &str, name: &str| {
        let entries = format!("package_extract_file({name}.list), {name}.new, {name}.patch");
        format!("{function}(map_partition({name}), {entries})")
    };
    let mut script = String::new();
    let updates = [("vendor", vendor), ("system", system)];
    for (name, update) in &updates {
        write_partition(&phone, name, &update.old);
        let ranges = RangeSet::from_iter(0..update.old.len() as u64 / 4096);
        let (hash, verify) = (sha1(&update.old), call("block_image_verify", name));
        script += &format!(
            "range_sha1(map_partition({name}), \"{ranges}\") == {hash} || {verify} || abort({name});\n"
        );
    }
    let patch = |name| format!("{} || abort({name});\n", call("block_image_update", name));
    script += &format!("{}{UPDATE}unmap_partition(vendor);\n", patch("vendor"));
    script += &format!("{}unmap_partition(system);\n", patch("system"));
    let zip = updates.iter().fold(
        Zip::script(script).stored("ops", ops),
        |zip, (name, update)| {
            zip.stored(&format!("{name}.list"), &update.list)
                .stored(&format!("{name}.new"), &update.new_data)
                .stored(&format!("{name}.patch"), &update.patches)
        },
    );
    let judge = move |disk: &Disk| {
        let phone = Model::new(disk.clone());
        assert_eq!(extents(&phone, "system"), "8..20 32..34");
        updates.iter().try_for_each(|(name, update)| {
            (phone.get(&map(&phone, name)?) == update.new)
                .then_some(())
                .ok_or(format!("{name} is wrong"))
        })
    };
    trial(phone.disk(), zip, Box::new(judge))
}

fn write_partition(phone: &Model, name: &str, data: &[u8]) {
    let system: &dyn System = phone;
    let file = system
        .open(map(phone, name).unwrap(), Access::Update)
        .unwrap();
    file.write_at(data, 0).and_then(|()| file.sync()).unwrap();
}

fn survives(seeds: u64, trial_for: fn(&mut Rng) -> Trial) {
    let mut tally = Tally::default();
    for seed in 0..seeds {
        let rng = &mut Rng::with_seed(seed);
        assert_eq!(trial_for(rng).run(rng, &mut tally), Ok(()), "seed {seed}");
    }
    println!("{} cuts and {} kills", tally.cuts, tally.kills);
    assert!(tally.cuts > 300 && tally.kills > 20);
}

#[test]
fn the_metadata_write_survives_any_cut() {
    survives(100, metadata_trial);
}

#[test]
fn formatting_super_survives_any_cut() {
    survives(60, format_trial);
}

#[test]
fn an_incremental_that_resizes_survives_any_cut() {
    survives(12, incremental_trial);
}

/// Whether the newest write that a sync would make durable is at `offset`.
fn follows_write_at(event: &Event<'_>, offset: usize) -> bool {
    let node = &event.disk.nodes[event.disk.names[event.path]];
    let is_it = matches!(node.unsynced.last(), Some(Change::Write(at, _)) if *at == offset);
    event.has_changed && is_it
}

#[test]
fn every_sync_is_needed() {
    type TrialFor = fn(&mut Rng) -> Trial;
    let syncs: [(&str, TrialFor, Option<usize>); 7] = [
        ("the sync of what a killed run wrote", metadata_trial, None),
        ("the sync of a mended geometry", metadata_trial, Some(4096)),
        ("the sync of the backup", metadata_trial, Some(BACKUP)),
        ("the sync of the primary", metadata_trial, Some(PRIMARY)),
        ("the sync of the erased geometry", format_trial, Some(0)),
        ("the sync of every slot", format_trial, Some(BACKUP + 4096)),
        ("the sync of the new geometry", format_trial, Some(8192)),
    ];
    for (name, trial_for, after) in syncs {
        let omission = Arc::new(move |event: &Event<'_>| {
            after.map_or(!event.has_changed, |offset| follows_write_at(event, offset))
        });
        assert_needed(name, |rng| Trial {
            omission: omission.clone(),
            ..trial_for(rng)
        });
    }
}

/// A failed sync loses its writes, though they go on reading back.
#[test]
fn after_any_io_error_a_rerun_finishes_durably() {
    let rng = &mut Rng::with_seed(1);
    for failing in (0..8).cycle().take(160) {
        let (trial, mut counter) = (metadata_trial(rng), 0..);
        let phone = Model::watched(trial.start, move |event| {
            let counts = event.path.ends_with("super") && event.operation != Operation::Read;
            match counts && counter.next() == Some(failing) {
                true => Fate::Fails(Errno::EIO),
                false => Fate::Happens,
            }
        });
        let seen = phone.install(&trial.options);
        let operations = phone.writes() + phone.count(Operation::Sync);
        assert_eq!(
            seen.commands().contains(&"retry_update"),
            operations > failing
        );
        for disk in [phone.disk(), phone.disk().cut(rng)] {
            let phone = Model::new(disk);
            phone.install(&trial.options).expect(0, "");
            assert_eq!((trial.judge)(&phone.disk().cut(rng)), Ok(()));
        }
    }
}
