//! Seeded pairs of images: what is packed comes back, within the cache and across power cuts.

use std::collections::BTreeMap;

use edify::blocks::{BlockSet, RangeSet, TransferList, first_irregular_line};
use fastrand::Rng;

use crate::support::model::{Model, Operation};
use crate::support::package::random_bytes;
use crate::support::workshop::Workshop;
use crate::text;

const BLOCK: usize = 4096;

fn file(rng: &mut Rng) -> Vec<u8> {
    let size = rng.usize(1..12 * BLOCK);
    match rng.u8(..8) {
        0 => vec![0; size],
        1 => vec![rng.u8(..2); size],
        2 => random_bytes(rng, 100).repeat(size / 100 + 1),
        _ => random_bytes(rng, size),
    }
}

/// Two builds of a filesystem, whose files have been edited, added, copied, deleted and reordered.
pub fn image_pair(rng: &mut Rng, most_blocks: usize) -> (Vec<u8>, Vec<u8>) {
    let old = Vec::from_iter((0..rng.usize(1..=most_blocks / 6)).map(|_| file(rng)));
    let mut new = old.clone();
    for _ in 0..rng.usize(..=old.len()) {
        let (index, other) = (rng.usize(..new.len()), rng.usize(..new.len()));
        let at = rng.usize(..new[index].len());
        match rng.u8(..7) {
            0 => new.insert(index, file(rng)),
            1 => new.insert(index, new[other].clone()),
            2 if new.len() > 1 => _ = new.remove(index),
            3 => new[index][at] ^= 0x55,
            4 => _ = new[index].splice(at..at, random_bytes(rng, 30)),
            _ => new.swap(index, other),
        }
    }
    let lay_out = |files: Vec<Vec<u8>>| {
        files.into_iter().fold(Vec::new(), |mut image, file| {
            image.extend(file);
            image.resize(image.len().next_multiple_of(BLOCK), 0);
            image
        })
    };
    (lay_out(old), lay_out(new))
}

/// Replays a list's use of the cache as stock does it. Returns the most stashes and blocks held.
fn stock_cache_use(list: &str) -> (usize, u64) {
    let ranges = |word: &str| RangeSet::parse(word.as_bytes()).unwrap();
    let (mut held, mut peak) = (BTreeMap::new(), (0, 0));
    for line in list.lines().skip(4) {
        let mut own = 0;
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["stash", name, blocks] => assert_eq!(held.insert(name, ranges(blocks).blocks()), None),
            ["free", name] => assert!(held.remove(name).is_some()),
            ["move", _, target, count, source, ..] | [_, _, _, _, _, target, count, source, ..] => {
                let overlaps =
                    source != "-" && BlockSet::from(&ranges(target)).overlaps(&ranges(source));
                own = u64::from(overlaps) * count.parse::<u64>().unwrap();
            }
            _ => {}
        }
        peak = (
            peak.0.max(held.len()),
            peak.1.max(own + held.values().sum::<u64>()),
        );
    }
    assert!(held.is_empty());
    peak
}

#[test]
fn incrementals_keep_their_promises_and_survive_a_cut() {
    let (mut stashes, mut cuts) = (0, 0);
    for seed in 0..40 {
        let rng = &mut Rng::with_seed(seed);
        let ((old, new), shop) = (image_pair(rng, 200), Workshop::new());
        let cache = rng.choice([0, 10_000, 60_000, 200_000, 10 << 20]).unwrap();
        shop.write("old/system.img", &old);
        shop.write("new/system.img", &new);
        let package = shop.pack(&format!("--images new --source old --cache-size {cache}"));

        let list = text(&package, "system.transfer.list");
        let parsed = TransferList::parse(list.as_bytes()).unwrap();
        assert_eq!(first_irregular_line(&parsed), None, "seed {seed}");
        let header = Vec::from_iter(
            list.lines()
                .take(4)
                .map(|line| line.parse::<u64>().unwrap()),
        );
        let (most_stashes, most_blocks) = stock_cache_use(&list);
        assert_eq!(
            header,
            [
                4,
                parsed.written_bytes() / 4096,
                most_stashes as u64,
                most_blocks
            ],
            "seed {seed}"
        );
        assert!(most_blocks * 4096 <= cache, "seed {seed}");
        stashes += parsed.stashes.len();

        let partition = [&old[..], &vec![0xee; new.len()]].concat();
        let disk = shop
            .device()
            .with_partition("system", partition)
            .with_capacity("/cache", cache);
        let (model, moments) = Model::recording(disk, Operation::Sync);
        let finish = |model: &Model| {
            let seen = model.install(&Model::options());
            assert_eq!(seen.status, 0, "seed {seed}: {}", seen.screen());
            assert!(
                model.disk().partition("system").starts_with(&new),
                "seed {seed}"
            );
        };
        finish(&model);
        for moment in rng
            .choose_multiple(moments(), 3)
            .into_iter()
            .chain([model.disk()])
        {
            finish(&Model::new(moment.cut(rng)));
            cuts += 1;
        }
    }
    assert!(
        stashes > 50 && cuts > 100,
        "only {stashes} stashes and {cuts} cuts"
    );
}

#[test]
fn pack_then_extract_gives_back_the_images() {
    for seed in 100..130 {
        let (rng, shop) = (&mut Rng::with_seed(seed), Workshop::new());
        let names = &["system", "vendor", "boot"][..rng.usize(1..=3)];
        for name in names {
            let (old, new) = image_pair(rng, 100);
            for (side, image) in [("old", old), ("new", new)] {
                let cut = if rng.u8(..4) == 0 {
                    rng.usize(1..BLOCK)
                } else {
                    0
                };
                if side == "new" || *name == "system" || rng.u8(..4) > 0 {
                    shop.write(&format!("{side}/{name}.img"), &image[..image.len() - cut]);
                }
            }
        }
        let cache = rng.choice(["40K", "1M", "64M"]).unwrap();
        for (out, source) in [("full", ""), ("incremental", " --source old")] {
            shop.pack(&format!(
                "--images new --device phone --cache-size {cache}{source}"
            ));
            let outcome = shop.edify(&format!("extract out.zip --out {out}{source}"));
            assert_eq!(outcome.status, 0, "seed {seed}, {out}: {outcome:?}");
            for name in names {
                let [got, wanted] =
                    [out, "new"].map(|folder| shop.read(&format!("{folder}/{name}.img")));
                let sizes = (got.len(), wanted.len());
                assert!(
                    got == wanted,
                    "seed {seed}, {out}: {name} differs; sizes {sizes:?}"
                );
            }
        }
    }
}
