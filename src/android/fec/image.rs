//! A partition whose hash tree says which blocks are damaged, and whether a repair is right.

use std::collections::BTreeMap;
use std::ops::Range;

use super::parity::read_block;
use super::{Damage, Error, Parity, Verity, unrepairable};
use crate::android::hash_tree::BLOCK_SIZE;
use crate::device::{self, File};
use crate::support::sorting;

/// Contents by block number.
type Blocks = BTreeMap<u64, Vec<u8>>;

pub struct Image<'a> {
    file: &'a File,
    verity: Verity,
    parity: Parity,
    /// The blocks of each level of the tree from the top, and last those of the data.
    levels: Vec<Range<u64>>,
    /// The blocks of the tree that the root vouches for.
    tree: Blocks,
    /// Blocks of the tree or the verity table that differ on the partition.
    mended: Blocks,
    hash_of_zeros: Vec<u8>,
}

/// What came of one round.
#[derive(Default)]
struct Round {
    restored: Blocks,
    damaged: Blocks,
    /// Blocks that have no hash to judge them by.
    unknown: Vec<u64>,
}

impl<'a> Image<'a> {
    /// Loads the tree, and mends it in memory as far as it can.
    pub fn open(
        file: &'a File,
        verity: Verity,
        parity: Parity,
        mended_table: Option<(u64, Vec<u8>)>,
    ) -> Result<Self, Error> {
        let start = verity.tree_start;
        let tree = start..start + verity.hash.tree_blocks(verity.data_blocks);
        let levels = verity.hash.levels(verity.data_blocks).into_iter();
        let levels = levels.map(|level| start + level.start..start + level.end);
        let mut image = Self {
            file,
            levels: levels
                .chain(std::iter::once(0..verity.data_blocks))
                .collect(),
            tree: Blocks::new(),
            mended: mended_table.into_iter().collect(),
            hash_of_zeros: verity.hash.entries(&[0; BLOCK_SIZE]),
            verity,
            parity,
        };
        // The sound part goes first, since it shows the decoder where the rest of the damage is.
        for may_mend in [false, true] {
            for block in tree.clone() {
                image.load_tree_block(block, may_mend)?;
            }
        }
        if image.tree.is_empty() {
            return Err(unrepairable(file, Damage::Root));
        }
        Ok(image)
    }

    fn load_tree_block(&mut self, block: u64, may_mend: bool) -> device::Result<()> {
        if self.tree.contains_key(&block) || self.hash_of(block).is_none() {
            return Ok(());
        }
        let data = read_block(self.file, block)?;
        if self.is_sound(block, &data) {
            self.tree.insert(block, data);
        } else if may_mend
            && let Some(data) = self.decode(self.round_of(block))?.restored.remove(&block)
        {
            self.mended.insert(block, data.clone());
            self.tree.insert(block, data);
        }
        Ok(())
    }

    pub fn mended_structures(&self) -> &Blocks {
        &self.mended
    }

    pub fn round_of(&self, block: u64) -> u64 {
        self.parity.round_of(block)
    }

    /// The hash that a block of the data or the tree should have, if that is known.
    fn hash_of(&self, block: u64) -> Option<&[u8]> {
        let level = self.levels.iter().position(|it| it.contains(&block))?;
        let Some(above) = level.checked_sub(1) else {
            return Some(&self.verity.root);
        };
        let size = self.verity.root.len();
        let (index, per_block) = (block - self.levels[level].start, (BLOCK_SIZE / size) as u64);
        let parent = self
            .tree
            .get(&(self.levels[above].start + index / per_block))?;
        parent.chunks(size).nth((index % per_block) as usize)
    }

    fn is_sound(&self, block: u64, data: &[u8]) -> bool {
        self.hash_of(block) == Some(&self.verity.hash.entries(data))
    }

    /// The damaged blocks of the data among `ranges`, in ascending order.
    pub fn find_damaged(&self, ranges: &[Range<u64>]) -> Result<Vec<u64>, Error> {
        let mut ranges = ranges.to_vec();
        sorting::sort_by_key(&mut ranges, |range| range.start);
        let (mut damaged, mut next) = (Vec::new(), 0);
        for range in ranges {
            for block in range.start.max(next)..range.end.min(self.verity.data_blocks) {
                if self.hash_of(block).is_none() {
                    return Err(unrepairable(self.file, Damage::LostHash(block)));
                }
                if !self.is_sound(block, &read_block(self.file, block)?) {
                    damaged.push(block);
                }
            }
            next = next.max(range.end);
        }
        Ok(damaged)
    }

    /// The true contents of a round's blocks among `wanted`, which is in ascending order.
    pub fn restore(&self, round: u64, wanted: &[u64]) -> Result<Blocks, Error> {
        let is_wanted = |block: &u64| wanted.binary_search(block).is_ok();
        let mut round = self.decode(round)?;
        if let Some(block) = round.damaged.keys().copied().find(is_wanted) {
            let (damaged, roots) = (round.damaged.len(), self.parity.roots);
            let damage = if damaged > roots {
                Damage::LostBlock {
                    block,
                    damaged,
                    roots,
                }
            } else {
                Damage::LostParity(block)
            };
            return Err(unrepairable(self.file, damage));
        }
        round.restored.retain(|block, _| is_wanted(block));
        Ok(round.restored)
    }

    /// Restores what it can of a round. Each block that it restores leaves more parity for the rest.
    fn decode(&self, number: u64) -> device::Result<Round> {
        let mut round = Round::default();
        loop {
            (round.damaged, round.unknown) = Default::default();
            let contents = |block| self.survey(block, &mut round);
            let syndromes = self.parity.syndromes(self.file, number, contents)?;
            let guesses = self.erasures_to_try(&round);
            let before = round.damaged.len();
            round.damaged.retain(|&block, data| {
                let decode =
                    |erased: &Vec<u64>| self.parity.corrected(&syndromes, erased, block, data);
                let found = guesses
                    .iter()
                    .map(decode)
                    .find(|it| self.is_sound(block, it));
                found.map(|it| round.restored.insert(block, it)).is_none()
            });
            if [0, before].contains(&round.damaged.len()) {
                return Ok(round);
            }
        }
    }

    /// Returns the best known contents of a block, and notes in `round` how far to trust them.
    fn survey(&self, block: u64, round: &mut Round) -> device::Result<Vec<u8>> {
        let known = [&round.restored, &self.tree, &self.mended];
        if let Some(data) = known.iter().find_map(|blocks| blocks.get(&block)) {
            return Ok(data.clone());
        }
        // Packages leave unused blocks unwritten, though the parity takes them as zeros.
        if self.hash_of(block) == Some(&self.hash_of_zeros) {
            round.restored.insert(block, vec![0; BLOCK_SIZE]);
            return Ok(vec![0; BLOCK_SIZE]);
        }
        let data = read_block(self.file, block)?;
        if self.hash_of(block).is_none() {
            round.unknown.push(block);
        } else if !self.is_sound(block, &data) {
            round.damaged.insert(block, data.clone());
        }
        Ok(data)
    }

    /// The damaged blocks; none, for scattered bad bytes; and then each unknown block as well.
    fn erasures_to_try(&self, round: &Round) -> Vec<Vec<u64>> {
        let damaged = Vec::from_iter(round.damaged.keys().copied());
        let with_unknown = |&block| [&damaged[..], &[block]].concat();
        let mut guesses = vec![damaged.clone(), Vec::new()];
        guesses.extend(round.unknown.iter().rev().map(with_unknown));
        guesses.retain(|erased| erased.len() <= self.parity.roots);
        guesses
    }
}
