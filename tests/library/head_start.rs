//! How often sources are read before an update's first write.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use fastrand::Rng;

use crate::support::model::{Disk, Fate, Model, Operation, PACKAGE};
use crate::support::package::{Zip, random_bytes, sha1};
use crate::support::pipe::Seen;

const DEVICE: &str = r#""/dev/block/by-name/system""#;
const MOVES: usize = 32;
const HALF: usize = MOVES * 4096;
const HASH: &str = r#"range_sha1(DEVICE, "2,0,32") || abort();"#;
const VERIFY: &str =
    "block_image_verify(DEVICE, package_extract_file(list), empty, empty) || abort();";

/// Runs `before`, and copies the first half to the second, block by block. Also gives the passes
/// over those blocks before the first write, rounded down.
fn install(old: &[u8], on_device: &[u8], before: &str) -> (Seen, Model, usize) {
    let line = |(at, block)| {
        let (hash, to) = (sha1(block), at + MOVES);
        format!("move {hash} 2,{to},{} 1 2,{at},{}\n", to + 1, at + 1)
    };
    let lines: String = old[..HALF].chunks(4096).enumerate().map(line).collect();
    let script = format!(
        "{before} block_image_update(DEVICE, package_extract_file(list), empty, empty) || abort();"
    );
    let zip = Zip::script(script.replace("DEVICE", DEVICE))
        .stored("list", format!("4\n{MOVES}\n0\n0\n{lines}"))
        .stored("empty", "");
    let disk = Disk::default()
        .with_file(PACKAGE, zip.bytes())
        .with_file("/tmp/noise", [7; 4096])
        .with_partition("system", on_device);
    let (reads, mut has_begun) = (Arc::new(AtomicUsize::new(0)), false);
    let counter = reads.clone();
    let model = Model::watched(disk, move |event| {
        // The note of the beginning comes after every check.
        has_begun |= event.operation == Operation::Naming && event.path.starts_with("/cache");
        if !has_begun && event.operation == Operation::Read && event.path.ends_with("system") {
            counter.fetch_add(1, Relaxed);
        }
        Fate::Happens
    });
    let mut options = Model::options();
    options.resources.threads = 2;
    (model.install(&options), model, reads.load(Relaxed) / MOVES)
}

fn passes(old: &[u8], before: &str) -> usize {
    let (seen, model, passes) = install(old, old, before);
    assert_eq!(seen.status, 0, "{seen:?}");
    assert!(model.disk().partition("system") == old[..HALF].repeat(2));
    passes
}

fn partition() -> Vec<u8> {
    random_bytes(&mut Rng::with_seed(1), 2 * HALF)
}

#[test]
fn sources_are_surveyed_once_however_the_script_checks_them() {
    for before in ["", HASH, VERIFY, &[HASH, VERIFY, VERIFY].concat()] {
        let before = format!("{before} ui_print(verified);");
        assert_eq!(passes(&partition(), &before), 1, "{before}");
    }
}

#[test]
fn results_that_are_there_by_chance_cost_no_further_pass() {
    let mut old = partition();
    old.copy_within(..3 * 4096, HALF);
    for before in ["", HASH, VERIFY] {
        assert_eq!(passes(&old, before), 1, "{before}");
    }
}

#[test]
fn sources_are_read_again_after_a_step_that_may_write() {
    for check in [HASH, VERIFY] {
        for step in ["unmount(/system);", "ui_print(unmount(/system));"] {
            assert_eq!(passes(&partition(), &[check, step].concat()), 2, "{step}");
        }
    }
}

#[test]
fn a_source_that_the_script_spoils_after_verifying_fails_the_next_check() {
    let spoil = r#"write_raw_image("/tmp/noise", DEVICE) || abort();"#;
    let then = VERIFY.replace("abort()", "abort(spoilt)");
    let old = partition();
    let (seen, model, _) = install(&old, &old, &[VERIFY, spoil, &then].concat());
    assert!(seen.screen().contains("spoilt"), "{seen:?}");
    assert!(model.disk().partition("system")[4096..] == old[4096..]);
}

#[test]
fn a_finished_partition_needs_none_of_its_old_sources() {
    let old = partition();
    let (_, finished, _) = install(&old, &old, "");
    let mut disk = finished.disk();
    disk.unreadable.insert(1);
    let again = Model::new(disk);
    let seen = again.install(&Model::options());
    assert_eq!(seen.status, 0, "{seen:?}");
    assert_eq!(again.count(Operation::Write), 0);
}

#[test]
fn a_wrong_source_is_still_found_before_the_first_write() {
    let old = partition();
    let mut changed = old.clone();
    changed[HALF - 1] ^= 1;
    let (seen, model, _) = install(&old, &changed, HASH);
    assert!(
        seen.screen()
            .contains("is not the build that this update starts from"),
        "{seen:?}"
    );
    assert!(seen.screen().ends_with("Nothing was changed."), "{seen:?}");
    assert!(model.disk().partition("system") == changed);
}
