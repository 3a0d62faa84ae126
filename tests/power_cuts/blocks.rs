//! Block incrementals.

use std::path::Path;
use std::sync::Arc;

use edify::blocks::Tuning;
use fastrand::Rng;

use crate::support::lists::{Incremental, package};
use crate::support::model::{Change, Disk, Event, Model, PACKAGE};
use crate::trial::{Tally, Trial, assert_needed, effort, no_omission};

#[derive(Clone, Copy)]
pub enum Cache {
    Roomy,
    /// Exactly the stated stash size.
    Exact,
    /// A little more, so that both kinds of save are used.
    Tight,
}

pub fn trial(rng: &mut Rng, cache: Cache, updates: Vec<(&'static str, Incremental)>) -> Trial {
    let borrowed: Vec<_> = updates
        .iter()
        .map(|(name, update)| (*name, update))
        .collect();
    let stated = updates
        .iter()
        .map(|(_, update)| update.stash_blocks)
        .max()
        .unwrap();
    let blocks = match cache {
        Cache::Roomy => 1000,
        Cache::Exact => stated,
        Cache::Tight => stated + rng.u64(1..20),
    };
    let start = Disk::default()
        .with_file(PACKAGE, package(&borrowed).bytes())
        .with_capacity("/cache", blocks * 4096);
    let start = updates.iter().fold(start, |disk, (name, update)| {
        disk.with_partition(name, &update.old)
    });
    let mut options = Model::options();
    options.tuning = Tuning {
        waves: rng.usize(1..7),
        batch_blocks: [4, 12, 1000][rng.usize(..3)],
    };
    let judge = move |disk: &Disk| match updates
        .iter()
        .find(|(name, update)| disk.partition(name) != update.new)
    {
        Some((name, _)) => Err(format!("{name} is wrong")),
        None => Ok(()),
    };
    Trial {
        start,
        options,
        judge: Box::new(judge),
        omission: no_omission(),
    }
}

pub fn one_partition(rng: &mut Rng, cache: Cache) -> Trial {
    let size = rng.usize(12..40);
    let update = Incremental::random(rng, size);
    trial(rng, cache, vec![("system", update)])
}

/// Whether a file of saved blocks has just got its name, which ends in its checksum.
pub fn is_saving(event: &Event<'_>) -> bool {
    event.previous.extension().is_some_and(|end| end.len() == 8)
}

fn survive(first_seed: u64, cuts: usize, trial_for: impl Fn(&mut Rng) -> Trial) {
    let cuts = cuts * effort();
    let (mut tally, mut seed) = (Tally::default(), first_seed);
    while tally.cuts < cuts {
        let rng = &mut Rng::with_seed(seed);
        trial_for(rng)
            .run(rng, &mut tally)
            .unwrap_or_else(|problem| panic!("seed {seed}: {problem}"));
        seed += 1;
    }
    println!(
        "{} cuts and {} kills in {} updates",
        tally.cuts,
        tally.kills,
        seed - first_seed
    );
}

#[test]
fn any_cut_is_survived_with_a_roomy_cache() {
    survive(0, 4000, |rng| one_partition(rng, Cache::Roomy));
}

#[test]
fn any_cut_is_survived_with_exactly_the_stated_stash_size() {
    survive(1 << 20, 4000, |rng| one_partition(rng, Cache::Exact));
}

#[test]
fn any_cut_is_survived_with_a_little_room_to_spare() {
    survive(2 << 20, 3000, |rng| one_partition(rng, Cache::Tight));
}

#[test]
fn partitions_keep_their_own_state_even_when_they_share_a_list() {
    survive(3 << 20, 2000, |rng| {
        let (shared, other) = (Incremental::random(rng, 14), Incremental::random(rng, 14));
        let cache = [Cache::Roomy, Cache::Exact][rng.usize(..2)];
        trial(
            rng,
            cache,
            vec![
                ("system_a", shared.clone()),
                ("vendor", other),
                ("system_b", shared),
            ],
        )
    });
}

#[test]
fn workers_that_read_ahead_never_see_overwritten_blocks() {
    survive(4 << 20, 1000, |rng| {
        let mut trial = one_partition(rng, Cache::Tight);
        trial.options.resources.threads = 3;
        trial
    });
}

#[test]
fn any_cut_is_survived_when_every_transfer_is_streamed() {
    survive(5 << 20, 1500, |rng| {
        let cache = [Cache::Roomy, Cache::Exact, Cache::Tight][rng.usize(..3)];
        let mut trial = one_partition(rng, cache);
        trial.options.resources.memory = 12 << 10;
        trial.options.resources.threads = usize::from(rng.usize(..10) == 0);
        trial
    });
}

#[test]
fn every_sync_is_needed() {
    fn is_partition(event: &Event<'_>) -> bool {
        event.path.starts_with("/dev")
    }
    fn holds_fills(event: &Event<'_>, filled: &[usize]) -> bool {
        let unsynced = &event.disk.nodes[event.disk.names[event.path]].unsynced;
        unsynced.iter().any(|change| matches!(change, Change::Write(offset, _) if filled.contains(&(offset / 4096))))
    }
    type Picks = fn(&Event<'_>, &[usize]) -> bool;
    let syncs: [(&str, Picks); 6] = [
        ("the partition's sync before a survey", |event, _| {
            is_partition(event) && !event.has_changed
        }),
        ("the sync after a wave", |event, filled| {
            is_partition(event) && event.has_changed && !holds_fills(event, filled)
        }),
        ("the last sync", |event, filled| {
            is_partition(event) && event.has_changed && holds_fills(event, filled)
        }),
        ("a saved file's sync", |event, _| {
            event.path.extension().is_some_and(|end| end == "draft")
        }),
        ("the directory's sync after a save", |event, _| {
            event.path == Path::new("/cache/recovery") && is_saving(event)
        }),
        ("the sync of /cache", |event, _| {
            event.path == Path::new("/cache")
        }),
    ];
    for (name, picks) in syncs {
        assert_needed(name, |rng| {
            let update = Incremental::random(rng, 16);
            let filled = update.filled.clone();
            let omission = Arc::new(move |event: &Event<'_>| picks(event, &filled));
            Trial {
                omission,
                ..trial(rng, Cache::Roomy, vec![("system", update)])
            }
        });
    }
}
