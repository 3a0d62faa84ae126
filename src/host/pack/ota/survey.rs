//! What each block of a new image is, in terms of the old one.

use anyhow::Result;

use super::features::{self, Index};
use super::{block_count, is_zero, read_blocks, resources};
use crate::blocks::{BLOCK, RangeSet};
use crate::host::image::Image;
use crate::host::terminal::progress_bar;
use crate::support::digest::Sha1;
use crate::support::parallel;
use crate::support::text::shown_path;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// The device has it already, in its place.
    Kept,
    Zero,
    /// The old image has it at this block.
    Moved(u64),
    Changed,
}

/// The old image, indexed.
pub struct Source<'a> {
    pub image: &'a Image,
    pub index: Index,
    /// For each block. A block of zeros has none.
    hashes: Vec<Option<Sha1>>,
    /// Block numbers, sorted by hash.
    by_hash: Vec<u32>,
}

fn hash(block: &[u8]) -> Option<Sha1> {
    (!is_zero(block)).then(|| Sha1::of(block))
}

/// Examines every block on all cores, and hands on the results in order.
pub fn scan<T: Send>(
    image: &Image,
    examine: impl Fn(&[u8]) -> T + Sync,
    mut consume: impl FnMut(T),
) -> Result<()> {
    let all = RangeSet::from_iter(std::iter::once(0..block_count(image)));
    let bar = progress_bar(
        format!("Reading {}", shown_path(image.path())),
        all.blocks(),
    );
    let jobs = all.pieces(256).map(|piece| (256 * BLOCK, piece));
    let work = |piece| {
        let data = read_blocks(image, &RangeSet::from_iter([piece]))?;
        anyhow::Ok(Vec::from_iter(data.chunks(BLOCK as usize).map(&examine)))
    };
    parallel::ordered(resources(), jobs, work, |pieces| {
        for piece in pieces {
            let piece = piece?;
            bar.inc(piece.len() as u64);
            piece.into_iter().for_each(&mut consume);
        }
        Ok(())
    })
}

impl<'a> Source<'a> {
    pub fn new(image: &'a Image) -> Result<Self> {
        let spacing = features::spacing(image.size());
        let (mut hashes, mut owners) = (Vec::new(), Vec::new());
        let examine = |block: &[u8]| (hash(block), features::of_block(block, spacing));
        scan(image, examine, |(hash, found)| {
            let block = hashes.len() as u32;
            owners.extend(found.into_iter().map(|feature| (feature, block)));
            hashes.push(hash);
        })?;
        let mut by_hash = Vec::from_iter(0..hashes.len() as u32);
        by_hash.sort_by_key(|&block| hashes[block as usize]);
        Ok(Self {
            image,
            index: Index::new(owners, spacing),
            hashes,
            by_hash,
        })
    }

    /// Whether the block exists and is not all zeros.
    pub fn has_data(&self, block: u64) -> bool {
        matches!(self.hashes.get(block as usize), Some(Some(_)))
    }

    /// The fate of each block of `target`.
    pub fn survey(&self, target: &Image) -> Result<Vec<Fate>> {
        let mut fates = Vec::new();
        scan(target, hash, |hash| {
            fates.push(self.fate(hash, fates.len() as u64, fates.last().copied()));
        })?;
        // A list that reaches the last block tells its readers the partition's new size.
        if target.size() != self.image.size()
            && let Some(last @ Fate::Kept) = fates.last_mut()
        {
            let block = block_count(target) - 1;
            *last = if self.has_data(block) {
                Fate::Moved(block)
            } else {
                Fate::Zero
            };
        }
        Ok(fates)
    }

    fn fate(&self, hash: Option<Sha1>, block: u64, previous: Option<Fate>) -> Fate {
        let is_at = |block: u64| self.hashes.get(block as usize) == Some(&hash);
        match previous {
            // Where a sparse image leaves blocks out, the device may hold anything.
            _ if hash.is_none() && (self.image.is_sparse() || !is_at(block)) => Fate::Zero,
            _ if is_at(block) => Fate::Kept,
            Some(Fate::Moved(origin)) if is_at(origin + 1) => Fate::Moved(origin + 1),
            _ => {
                let is_before = |&block: &u32| self.hashes[block as usize] < hash;
                let found = self.by_hash.get(self.by_hash.partition_point(is_before));
                let found = found.map(|&block| u64::from(block));
                found
                    .filter(|&block| is_at(block))
                    .map_or(Fate::Changed, Fate::Moved)
            }
        }
    }
}
