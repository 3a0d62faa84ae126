//! How blocks are interleaved into codewords.
//!
//! Blocks whose numbers are equal modulo the number of rounds form one round. Its codewords take
//! one byte from each block, so a long run of damage costs every codeword only a byte or two.

use super::reed_solomon::{LENGTH, Syndromes};
use super::{BLOCK, Parity};
use crate::android::hash_tree::BLOCK_SIZE;
use crate::device::{File, Result};

/// A block that the medium cannot read is damage like any other, and comes back as junk.
pub fn read_block(file: &File, block: u64) -> Result<Vec<u8>> {
    let mut data = vec![0; BLOCK_SIZE];
    match file.read_at(&mut data, block * BLOCK) {
        Err(error) if error.is_eio() => {
            log::warn!("{error}, at block {block}");
            // Not a pattern that a real block has, or the block would pass for sound.
            data.iter_mut()
                .zip(b"unreadable".iter().cycle())
                .for_each(|(byte, junk)| *byte = *junk);
        }
        read => read?,
    }
    Ok(data)
}

impl Parity {
    pub(super) fn rounds(&self) -> u64 {
        self.covered_blocks.div_ceil((LENGTH - self.roots) as u64)
    }

    pub(super) fn round_of(&self, block: u64) -> u64 {
        block % self.rounds()
    }

    /// Reads a round's parity, and its blocks through `contents`.
    pub(super) fn syndromes(
        &self,
        file: &File,
        round: u64,
        mut contents: impl FnMut(u64) -> Result<Vec<u8>>,
    ) -> Result<Syndromes> {
        let mut syndromes = Syndromes::new(self.roots, BLOCK_SIZE);
        for position in 0..(LENGTH - self.roots) as u64 {
            match round + position * self.rounds() {
                block if block < self.covered_blocks => syndromes.push(&contents(block)?),
                _ => syndromes.push(&[0; BLOCK_SIZE]),
            }
        }
        let start = self.covered_blocks + round * self.roots as u64;
        let mut parity = Vec::new();
        for block in start..start + self.roots as u64 {
            parity.extend(read_block(file, block)?);
        }
        for root in 0..self.roots {
            syndromes.push(&Vec::from_iter(
                parity.chunks(self.roots).map(|it| it[root]),
            ));
        }
        Ok(syndromes)
    }

    /// The decoder's guess at a block that now holds `data`. No more are erased than there are roots.
    pub(super) fn corrected(
        &self,
        syndromes: &Syndromes,
        erased: &[u64],
        block: u64,
        data: &[u8],
    ) -> Vec<u8> {
        let position = |block: &u64| (block / self.rounds()) as usize;
        let erasures = Vec::from_iter(erased.iter().map(position));
        let mut data = data.to_vec();
        syndromes.correct(&mut data, position(&block), &erasures);
        data
    }
}
