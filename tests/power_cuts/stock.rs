//! Beside an updater that keeps to the order of the lines and stashes what they say, as stock does.

use std::collections::BTreeMap;

use edify::blocks::{BlockSet, RangeSet, TransferList, in_bytes};
use fastrand::Rng;

use crate::blocks::{Cache, trial};
use crate::support::lists::Incremental;
use crate::support::model::{Disk, Model, Operation};
use crate::support::package::sha1;
use crate::trial::Tally;

/// The partition, and the stash files by name.
type Moment = (Vec<u8>, BTreeMap<String, Vec<u8>>);

fn bytes_of(blocks: &RangeSet) -> impl Iterator<Item = std::ops::Range<usize>> {
    let ranges = blocks.iter().map(|range| in_bytes(&range));
    ranges.map(|bytes| bytes.start as usize..bytes.end as usize)
}

/// What such an updater leaves before each of its writes.
fn moments_in_order(update: &Incremental) -> Vec<Moment> {
    let list = TransferList::parse(update.list.as_bytes()).unwrap();
    let original = |blocks: &RangeSet| {
        Vec::from_iter(bytes_of(blocks).flat_map(|it| &update.old[it]).copied())
    };
    let (mut image, mut files, mut moments) = (update.old.clone(), BTreeMap::new(), Vec::new());
    for (text, line) in update.list.lines().zip(1..).skip(4) {
        let ranges = |word: &str| RangeSet::parse(word.as_bytes()).unwrap();
        let mut with_source = files.clone();
        let target = match Vec::from_iter(text.split(' '))[..] {
            ["stash", name, blocks] => {
                files.insert(name.to_owned(), original(&ranges(blocks)));
                continue;
            }
            ["free", name] => {
                files.remove(name);
                continue;
            }
            [_, blocks] => ranges(blocks),
            _ => {
                let transfer = list.transfers.iter().find(|it| it.line == line).unwrap();
                if transfer
                    .device_source()
                    .is_some_and(|it| BlockSet::from(it).overlaps(&transfer.target))
                {
                    let source = original(&list.source(transfer));
                    with_source.insert(sha1(&source), source);
                }
                transfer.target.clone()
            }
        };
        for bytes in bytes_of(&target) {
            if !text.starts_with("erase") {
                moments.push((image.clone(), with_source.clone()));
            }
            image[bytes.clone()].copy_from_slice(&update.new[bytes]);
        }
    }
    moments
}

#[test]
fn an_update_that_stock_began_is_finished_through_further_cuts() {
    let folder = format!("/cache/recovery/{}", sha1("/dev/block/by-name/system"));
    let (mut tally, mut with_files) = (Tally::default(), 0);
    for seed in 0..60 {
        let rng = &mut Rng::with_seed(seed);
        let update = Incremental::random(rng, 16);
        let (image, files) = rng.choice(moments_in_order(&update)).unwrap();
        with_files += usize::from(!files.is_empty());
        let mut trial = trial(rng, Cache::Exact, vec![("system", update)]);
        let start = trial.start.with_partition("system", image);
        let start = start.with_file(&format!("{folder}/torn.partial"), "");
        let start = start.with_file("/cache/recovery/last_command", "");
        trial.start = files.iter().fold(start, |disk, (name, data)| {
            disk.with_file(&format!("{folder}/{name}"), data)
        });
        assert_eq!(trial.run(rng, &mut tally), Ok(()), "seed {seed}");
    }
    assert!(
        with_files > 30 && tally.cuts > 1000,
        "{with_files} and {}",
        tally.cuts
    );
}

#[test]
fn with_the_cache_in_memory_no_more_moments_are_fatal_than_for_stock() {
    let (mut ours, mut theirs) = (0, 0);
    for seed in 0..60 {
        let rng = &mut Rng::with_seed(seed);
        let update = Incremental::random(rng, 24);
        let stock_images = moments_in_order(&update)
            .into_iter()
            .map(|(image, _)| image);
        let trial = trial(rng, Cache::Roomy, vec![("system", update)]);
        let start = trial.start.with_memory_at("/cache");
        let (model, moments) = Model::recording(start.clone(), Operation::Write);
        let seen = model.install(&trial.options);
        assert!(
            seen.status == 0 && seen.screen().starts_with("Warning: /cache is in RAM."),
            "{seen:?}"
        );
        let mut images = Vec::from_iter(
            moments()
                .iter()
                .map(|disk: &Disk| disk.partition("system").to_vec()),
        );
        images.dedup();
        let is_fatal = |image: &Vec<u8>| {
            let phone = Model::new(start.clone().with_partition("system", image));
            phone.install(&trial.options).status != 0
        };
        let fatal = [
            images.into_iter().filter(is_fatal).count(),
            stock_images.filter(is_fatal).count(),
        ];
        assert!(fatal[0] <= fatal[1], "seed {seed}: {fatal:?}");
        (ours, theirs) = (ours + fatal[0], theirs + fatal[1]);
    }
    println!("{ours} fatal moments, and {theirs} for stock");
    assert!(ours > 0 && ours < theirs);
}
