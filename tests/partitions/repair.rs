//! Reed-Solomon repair. Blocks that are equal modulo 3 share their parity.

use std::ops::Range;

use edify::android::fec::{self, Footer, Parity, Verity};

use crate::mutation::mutated;
use crate::support::available;
use crate::support::model::Model;
use crate::verified_images::{DATA_BLOCKS, UNUSED, avb, first_generation};
use crate::veritysetup::BLOCK;

const DEVICE: &str = "/dev/block/by-name/system";
const EVERYTHING: Range<u64> = 0..1 << 40;

fn wrecked(image: &[u8], blocks: impl IntoIterator<Item = usize>) -> Vec<u8> {
    let mut image = image.to_vec();
    for block in blocks {
        fastrand::Rng::with_seed(block as u64 + 1).fill(&mut image[block * BLOCK..][..BLOCK]);
    }
    image
}

fn repair_on(phone: &Model, blocks: &[Range<u64>]) -> Result<u64, String> {
    fec::repair(phone, DEVICE.as_ref(), blocks).map_err(|error| error.to_string())
}

/// The outcome, and the partition afterwards.
fn repair(image: &[u8], blocks: &[Range<u64>]) -> (Result<u64, String>, Vec<u8>) {
    let phone = Model::blank();
    phone.put(DEVICE, image);
    (repair_on(&phone, blocks), phone.get(DEVICE))
}

#[track_caller]
fn assert_repaired(damaged: &[u8], expected: &[u8], count: u64) {
    let (outcome, after) = repair(damaged, &[EVERYTHING]);
    assert_eq!(outcome, Ok(count));
    assert!(after == expected);
}

#[track_caller]
fn assert_refused(damaged: &[u8], reason: &str) {
    let (outcome, after) = repair(damaged, &[EVERYTHING]);
    assert_eq!(outcome, Err(format!("cannot repair {DEVICE}: {reason}")));
    assert!(after == damaged);
}

#[test]
fn every_layout_loses_a_run_of_two_blocks_a_round_and_gets_it_back() {
    if !available(&["veritysetup"]) {
        return;
    }
    let (old, older) = (first_generation(false), first_generation(true));
    for image in [old, older, avb("sha256", 2), avb("sha1", 2)] {
        assert_repaired(&image, &image, 0);
        assert_repaired(&wrecked(&image, 100..106), &image, 6);
        assert_refused(
            &wrecked(&image, [0, 100, 103, 106]),
            "block 100 is among 3 damaged blocks that share parity for 2",
        );
    }
}

#[test]
fn more_roots_repair_more() {
    if !available(&["veritysetup"]) {
        return;
    }
    let image = avb("sha512", 5);
    assert_repaired(&wrecked(&image, 7..22), &image, 15);
}

#[test]
fn scattered_bytes_are_corrected_blind_and_then_erasures_finish_the_round() {
    if !available(&["veritysetup"]) {
        return;
    }
    let image = avb("sha256", 2);
    let mut damaged = image.clone();
    for index in 0..40 {
        damaged[3 * index * BLOCK + index] ^= 0x5a;
    }
    // Two errors in one codeword are too many until the other blocks are mended.
    damaged[300 * BLOCK + 999] ^= 1;
    damaged[303 * BLOCK + 999] ^= 2;
    assert_repaired(&damaged, &image, 42);
}

#[test]
fn the_tree_is_mended_from_the_root_down() {
    if !available(&["veritysetup"]) {
        return;
    }
    let (image, top) = (avb("sha256", 2), DATA_BLOCKS);
    // In the second and third, the block that hides other damage shares its parity with it.
    for blocks in [
        &[top + 1, 5][..],
        &[top, 6],
        &[top, top + 1, top + 2, top + 3, top + 4, top + 5],
    ] {
        assert_repaired(
            &wrecked(&image, blocks.to_vec()),
            &image,
            blocks.len() as u64,
        );
    }
    assert_refused(
        &wrecked(&image, [top, 3, 6]),
        "its hash tree does not match the root hash",
    );
    assert_refused(
        &wrecked(&image, [top + 2, 2, 5]),
        "the hash of block 128 is damaged beyond repair",
    );
}

#[test]
fn the_verity_table_and_parity_header_have_their_own_spares() {
    if !available(&["veritysetup"]) {
        return;
    }
    for (metadata_first, table) in [(false, DATA_BLOCKS + 6), (true, DATA_BLOCKS)] {
        let mut image = first_generation(metadata_first);
        let last = image.len() - BLOCK;
        image[last + 12] = 9;
        assert_repaired(&wrecked(&image, [table, 1]), &image, 2);
        let mut wrong_root = image.clone();
        wrong_root[table * BLOCK + 320] ^= 1;
        assert_repaired(&wrong_root, &image, 1);

        image[table * BLOCK..][..4].copy_from_slice(&0x46464f56_u32.to_le_bytes());
        assert_repaired(&wrecked(&image, [3]), &image, 1);
    }
}

#[test]
fn only_the_blocks_asked_for_are_written_and_unused_ones_cost_no_parity() {
    if !available(&["veritysetup"]) {
        return;
    }
    let image = avb("sha256", 2);
    let damaged = wrecked(&image, UNUSED.chain([10, 13, 20, 23, 26]));
    let (outcome, after) = repair(&damaged, &[519..9000, 5..12, 0..11]);
    assert_eq!(outcome, Ok(2));
    assert!(after == wrecked(&image, (UNUSED.start..519).chain([13, 20, 23, 26])));
}

#[test]
fn unreadable_blocks_are_rewritten() {
    if !available(&["veritysetup"]) {
        return;
    }
    let (phone, image) = (Model::blank(), avb("sha256", 2));
    phone.put(DEVICE, image.clone());
    phone.edit(|disk| disk.unreadable.extend([30, 33, UNUSED.start as u64]));
    assert_eq!(repair_on(&phone, &[EVERYTHING]), Ok(3));
    assert!(phone.get(DEVICE) == image);
}

#[test]
fn a_script_gets_true_once_the_repair_is_durable() {
    if !available(&["veritysetup"]) {
        return;
    }
    let (phone, image) = (Model::blank(), first_generation(false));
    phone.put(DEVICE, wrecked(&image, [7]));
    let script = format!("ui_print(block_image_recover(\"{DEVICE}\", \"2,0,9\"));");
    crate::scripts::run(&phone, &script).expect(0, "t");
    for seed in 0..10 {
        let after = phone.disk().cut(&mut fastrand::Rng::with_seed(seed));
        assert!(after.partition("system") == image);
    }
}

#[test]
fn wrong_parity_never_reaches_the_partition() {
    if !available(&["veritysetup"]) {
        return;
    }
    assert_refused(
        &wrecked(&avb("sha256", 2), [0, DATA_BLOCKS + 6]),
        "block 0 cannot be restored, since its parity is damaged too",
    );
}

#[test]
fn an_image_without_parity_says_so() {
    for size in [0, 100, 3 * BLOCK] {
        assert_refused(&vec![0; size], "it has no error correction data");
    }
}

#[test]
fn mutated_structures_are_refused_or_stay_inside_the_image() {
    if !available(&["veritysetup"]) {
        return;
    }
    let (old, new) = (first_generation(false), avb("sha256", 2));
    let footer = Footer::parse(&new, new.len() as u64).unwrap().unwrap();
    let vbmeta = &new[footer.vbmeta_offset as usize..][..footer.vbmeta_size];
    let table = &old[(DATA_BLOCKS + 6) * BLOCK..][..450];
    let (mut random, mut refusals) = (fastrand::Rng::with_seed(9), [0; 4]);
    let check = |verity: Verity, covered| {
        assert!(verity.tree_start + verity.hash.tree_blocks(verity.data_blocks) <= covered);
        assert!(verity.data_blocks <= verity.tree_start && covered < 620);
    };
    for _ in 0..5000 {
        let mut mutate = |bytes| mutated(bytes, &mut random);
        let outcomes = [
            Footer::parse(&mutate(&new[new.len() - 64..]), new.len() as u64)
                .map(|found| assert!(found.is_none_or(|it| it.vbmeta_offset < new.len() as u64))),
            fec::parse_vbmeta(&mutate(vbmeta), &footer)
                .map(|(verity, parity)| check(verity, parity.covered_blocks)),
            Parity::parse(&mutate(&old[old.len() - 60..]), old.len() as u64)
                .map(|parity| assert!(parity.covered_blocks < 620 && parity.roots > 0)),
            Verity::parse(&mutate(table), 606, 614).map(|verity| check(verity, 614)),
        ];
        for (count, outcome) in refusals.iter_mut().zip(outcomes) {
            *count += usize::from(outcome.is_err());
        }
    }
    assert!(
        refusals.iter().all(|count| (500..4900).contains(count)),
        "{refusals:?}"
    );
}
