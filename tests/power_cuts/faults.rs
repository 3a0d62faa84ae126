//! Each read, write and sync fails in turn.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use fastrand::Rng;
use nix::errno::Errno;

use crate::blocks::{Cache, is_saving, one_partition};
use crate::support::model::{Fate, Model, Operation, PACKAGE};
use crate::trial::Trial;

/// Returns how many of the failures stopped the install.
fn fail_each(trial: &Trial, operation: Operation, errno: Errno, rng: &mut Rng) -> usize {
    let clean = Model::new(trial.start.clone());
    clean.install(&trial.options).expect(0, "");
    let mut stopped = 0;
    for nth in 1..=clean.count(operation) {
        let (mut count, hit_package) = (0, Arc::new(AtomicBool::new(false)));
        let hit_note = Arc::new(AtomicBool::new(false));
        let (hit, note) = (hit_package.clone(), hit_note.clone());
        let model = Model::watched(trial.start.clone(), move |event| {
            count += usize::from(event.operation == operation);
            if event.operation != operation || count != nth {
                return Fate::Happens;
            }
            hit.store(event.path.ends_with(PACKAGE), Relaxed);
            let is_note = |file: &std::path::PathBuf| {
                file.extension()
                    .is_some_and(|end| end == "done" || end == "begun")
            };
            note.store(
                event.disk.files_under(event.path).iter().any(is_note) && !is_saving(event),
                Relaxed,
            );
            Fate::Fails(errno)
        });
        let seen = model.install(&trial.options);
        let case = format!("{operation:?} {nth} with {errno}: {seen:?}");
        if seen.status == 0 {
            // Only a read can be done without, since the bytes may be had again, and a note.
            assert!(
                operation == Operation::Read || hit_note.load(Relaxed),
                "{case}"
            );
            assert_eq!((trial.judge)(&model.disk().cut(rng)), Ok(()), "{case}");
            continue;
        }
        stopped += 1;
        let screen = seen.screen();
        assert!(
            screen.contains(errno.desc()) && screen.contains(" /"),
            "{case}"
        );
        assert!(seen.status == 7 || hit_package.load(Relaxed), "{case}");
        let wants_retry = errno == Errno::EIO && seen.status == 7;
        assert_eq!(
            seen.commands().contains(&"retry_update"),
            wants_retry,
            "{case}"
        );
        for disk in [model.disk(), model.disk().cut(rng)] {
            let rerun = Model::new(disk);
            assert_eq!(rerun.install(&trial.options).status, 0, "{case}");
            assert_eq!((trial.judge)(&rerun.disk().cut(rng)), Ok(()), "{case}");
        }
    }
    stopped
}

fn fail_everything(trial_for: impl Fn(&mut Rng) -> Trial) {
    for seed in 0..4 {
        let rng = &mut Rng::with_seed(seed);
        let trial = trial_for(rng);
        for operation in [Operation::Read, Operation::Write, Operation::Sync] {
            for errno in [Errno::EIO, Errno::ENOSPC] {
                assert!(fail_each(&trial, operation, errno, rng) > 0);
            }
        }
    }
}

#[test]
fn a_block_update_says_what_failed_and_a_rerun_finishes() {
    fail_everything(|rng| one_partition(rng, Cache::Roomy));
    fail_everything(|rng| one_partition(rng, Cache::Exact));
}

#[test]
fn a_failed_read_lets_no_later_result_of_the_workers_through() {
    for seed in 0..8 {
        let rng = &mut Rng::with_seed(seed);
        let mut trial = one_partition(rng, Cache::Roomy);
        (
            trial.options.resources.threads,
            trial.options.tuning.batch_blocks,
        ) = (3, 4);
        assert!(fail_each(&trial, Operation::Read, Errno::EIO, rng) > 0);
    }
}

#[test]
fn a_file_based_update_says_what_failed_and_a_rerun_finishes() {
    fail_everything(crate::images::trial);
}
