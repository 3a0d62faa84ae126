//! Running an op list on its own result.

use edify::android::dynamic::{Metadata, OpList, Placement};

use crate::supers::*;
use crate::support::model::{Fate, Model, Operation, PACKAGE};
use crate::support::package::Zip;

/// Uses every op in the order of Android's generator. Its `add` and `add_group` cannot run twice.
pub const INCREMENTAL: &str = "remove vendor
    move system default
    resize system 20480
    remove_group main
    add_group next 163840
    add product next
    resize product 32768
    move system next";

#[test]
fn a_finished_incremental_is_not_replayed_but_still_unmaps() {
    let phone = installed();
    update(&phone, INCREMENTAL).unwrap();
    map(&phone, "product").unwrap();
    let phone = phone.recounted();
    update(&phone, INCREMENTAL).unwrap();
    assert_eq!(phone.writes(), 0);
    assert_eq!(phone.mapped(), [""; 0]);
}

#[test]
fn a_replay_that_would_move_data_is_skipped() {
    let ops = "remove vendor\nadd vendor main\nresize vendor 24576\nremove system";
    let phone = installed();
    for _ in 0..2 {
        update(&phone, ops).unwrap();
        assert_eq!(extents(&phone, "vendor"), "20..26");
    }
}

#[test]
fn each_package_in_a_series_applies_its_own_ops() {
    let phone = installed();
    for (ops, system) in [
        (INCREMENTAL, "8..13"),
        ("resize system 49152", "8..16 24..28"),
        (FULL, "8..18"),
        (INCREMENTAL, "8..13"),
        (FULL, "8..18"),
    ] {
        update(&phone, ops).unwrap();
        assert_eq!(extents(&phone, "system"), system);
    }
}

#[test]
fn a_full_list_lays_super_out_afresh_even_if_the_sizes_are_right() {
    let scattered = edited(
        &empty(),
        &format!("{}\nresize system 40960", FULL.replace("40960", "1")),
    );
    let phone = phone_with(&scattered, "");
    assert_eq!(extents(&phone, "system"), "8..12 20..26");
    update(&phone, FULL).unwrap();
    assert_eq!(extents(&phone, "system"), "8..18");
}

#[test]
fn a_list_that_contradicts_itself_never_counts_as_done() {
    for ops in [
        "add_group main 196608\nadd_group main 196608",
        "resize system 40960\nadd system main\nresize system 40960",
        "remove system\nresize system 40960",
        "move system main\nremove_group main\nadd_group main 196608",
    ] {
        assert!(update(&installed(), ops).is_err(), "{ops}");
    }
}

fn random_ops(random: &mut fastrand::Rng, count: usize) -> String {
    let op = |_| {
        let name = random.choice(["system", "vendor", "odm"]).unwrap();
        let group = random.choice(["main", "other", "default"]).unwrap();
        let (size, limit) = (random.u64(..6) * 12288, random.u64(..3) * 98304);
        match random.u8(..16) {
            0..3 => format!("add {name} {group}\n"),
            3..5 => format!("remove {name}\n"),
            5..7 => format!("move {name} {group}\n"),
            7..11 => format!("resize {name} {size}\n"),
            11..13 => format!("add_group {group} {limit}\n"),
            13 => format!("resize_group {group} {limit}\n"),
            14 => format!("remove_group {group}\n"),
            _ => "remove_all_groups\n".into(),
        }
    };
    (0..count).map(op).collect()
}

/// Extends a list one op at a time, keeping those that succeed.
fn valid_ops(random: &mut fastrand::Rng, start: &Metadata) -> (String, Metadata) {
    let (mut ops, mut result) = (String::new(), start.clone());
    for _ in 0..random.usize(1..25) {
        let op = random_ops(random, 1);
        let parsed = OpList::parse(op.as_bytes()).unwrap();
        if let Ok(next) = result.edited(&parsed, Placement::Lowest)
            && next.check().is_ok()
        {
            (ops, result) = (ops + &op, next);
        }
    }
    (ops, result)
}

fn outline(metadata: &Metadata) -> Vec<String> {
    let partitions = metadata.partitions.iter();
    let partitions = partitions.map(|it| format!("{} {} {}", it.name, it.group, it.size()));
    let groups = metadata.groups.iter().map(|it| format!("{it:?}"));
    let mut lines = Vec::from_iter(partitions.chain(groups));
    lines.sort();
    lines
}

#[test]
fn any_valid_list_takes_effect_once_and_then_changes_nothing() {
    for seed in 0..1000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (_, start) = valid_ops(&mut random, &edited(&empty(), FULL));
        let (ops, expected) = valid_ops(&mut random, &start);
        let phone = phone_with(&start, "");
        let context = format!("seed {seed}, from {:?}:\n{ops}", outline(&start));
        assert_eq!(update(&phone, &ops), Ok(()), "{context}");
        assert_eq!(
            outline(&open(&phone).read().unwrap()),
            outline(&expected),
            "{context}"
        );
        let phone = phone.recounted();
        assert_eq!(update(&phone, &ops), Ok(()), "{context}");
        assert_eq!(phone.writes(), 0, "{context}");
    }
}

/// Runs a script whose `A`, `B` and `C` stand for calls with the lists, and gives the layout.
fn run_lists(phone: &Model, script: &str, lists: &[&str]) -> Metadata {
    let names = ["A", "B", "C"];
    let call = |name| format!("update_dynamic_partitions(package_extract_file({name}))");
    let script = names.iter().fold(script.to_owned(), |script, name| {
        script.replace(name, &call(name))
    });
    let zip = names
        .iter()
        .zip(lists)
        .fold(Zip::script(script), |zip, (name, list)| {
            zip.stored(name, list)
        });
    phone.put(PACKAGE, zip.bytes());
    let seen = phone.install(&Model::options());
    assert_eq!(seen.status, 0, "{lists:?}: {}", seen.screen());
    open(phone).read().unwrap()
}

const SHRINK_THEN_GROW: [&str; 2] = ["resize vendor 8192", "resize vendor 32768\nremove system"];

#[test]
fn a_list_is_skipped_once_a_later_one_has_replaced_its_result() {
    for script in [
        "assert(A); assert(B);",
        "assert(A, B);",
        "A || abort(); B || abort();",
        "A && B || abort();",
        "if t then A; ui_print(); if !B then abort() endif endif",
    ] {
        let phone = installed();
        let first = run_lists(&phone, script, &SHRINK_THEN_GROW);
        let phone = phone.recounted();
        assert_eq!(
            run_lists(&phone, script, &SHRINK_THEN_GROW),
            first,
            "{script}"
        );
        assert_eq!(phone.writes(), 0, "{script}");
    }
}

#[test]
fn a_list_that_may_never_run_excuses_nothing() {
    for script in [
        "if t then A else B endif",
        "A; if !t then B endif",
        "A || B",
        "ifelse(t, A, B)",
    ] {
        let phone = installed();
        run_lists(
            &phone,
            script,
            &["resize vendor 8192", "resize vendor 24576"],
        );
        assert_eq!(extents(&phone, "vendor"), "20..22", "{script}");
    }
}

#[test]
fn lists_that_only_lend_free_room_run_again() {
    let lists = ["add scratch main\nresize scratch 4096", "remove scratch"];
    run_lists(
        &installed(),
        "assert(A, map_partition(scratch), B);",
        &lists,
    );
}

#[test]
fn a_rerun_from_between_any_lists_ends_with_every_partition_where_it_was() {
    for seed in 0..150 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut lists, mut state) = (Vec::new(), edited(&empty(), FULL));
        for _ in 0..3 {
            let (ops, result) = valid_ops(&mut random, &state);
            lists.push(ops);
            state = result;
        }
        let lists = Vec::from_iter(lists.iter().map(String::as_str));
        let phone = installed();
        let (model, moments) = Model::recording(phone.disk(), Operation::Write);
        let script = "assert(A, B, C);";
        let first = run_lists(&model, script, &lists);
        assert_eq!(outline(&first), outline(&state), "seed {seed}");
        for disk in moments().into_iter().chain([model.disk()]) {
            let again = run_lists(&Model::new(disk), script, &lists);
            for partition in &first.partitions {
                assert_eq!(
                    again.partition(&partition.name),
                    Some(partition),
                    "seed {seed}: {lists:?}"
                );
            }
        }
    }
}

#[test]
fn a_dropped_write_of_metadata_is_noticed() {
    for nth in 0..2 {
        let mut counter = 0..;
        let phone = Model::watched(installed().disk(), move |event| {
            match event.operation == Operation::Write && counter.next() == Some(nth) {
                true => Fate::Dropped,
                false => Fate::Happens,
            }
        });
        assert!(
            update(&phone, INCREMENTAL)
                .unwrap_err()
                .contains("did not keep the metadata")
        );
    }
}
