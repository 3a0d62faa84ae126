//! Repairing a verified partition from its own Reed-Solomon parity.

mod image;
mod layout;
mod parity;
mod reed_solomon;

use std::ops::Range;
use std::path::{Path, PathBuf};

pub use layout::{Damage, Footer, Parity, Verity, parse_vbmeta};

use crate::android::hash_tree::BLOCK_SIZE;
use crate::device::read_back::{Cached, write_checked};
use crate::device::{self, Access, File, System};
use crate::support::parallel::Resources;
use crate::support::sorting;
use crate::support::text::shown_path;
use image::Image;
use layout::{METADATA_BLOCKS, metadata_ahead_of_tree};
use parity::read_block;

const BLOCK: u64 = BLOCK_SIZE as u64;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Device(#[from] device::Error),
    #[error("cannot repair {}: {damage}", shown_path(.path))]
    Unrepairable { path: PathBuf, damage: Damage },
}

fn unrepairable(file: &File, damage: Damage) -> Error {
    let path = file.path().to_owned();
    Error::Unrepairable { path, damage }
}

/// Restores these blocks of data, and the hash tree. Returns how many blocks it rewrote.
///
/// Blocks past the data are skipped. Nothing is written unless every block can be restored, so a
/// partition that only looks damaged, such as a half-updated one, stays as it is.
pub fn repair(system: &dyn System, path: &Path, blocks: &[Range<u64>]) -> Result<u64, Error> {
    let file = system.open(path, Access::Update)?;
    let image = open(&file)?;
    let damaged = image.find_damaged(blocks)?;
    let rounds = sorting::set_of(damaged.iter().map(|&block| image.round_of(block)));
    // The repairs are worked out twice rather than held in memory.
    for &round in &rounds {
        image.restore(round, &damaged)?;
    }
    let alone = Resources {
        threads: 0,
        memory: 0,
    };
    write_checked(&file, alone, 0, Cached::Keep, |mut output| {
        let mut count = 0;
        let mut write = |block: u64, data: &[u8]| {
            count += 1;
            output.write_at(data, block * BLOCK)
        };
        for (block, data) in image.mended_structures() {
            write(*block, data)?;
        }
        for &round in &rounds {
            for (block, data) in image.restore(round, &damaged)? {
                write(block, &data)?;
            }
        }
        output.sync()?;
        Ok(count)
    })
}

/// The last block says which generation of Verified Boot made the image.
fn open(file: &File) -> Result<Image<'_>, Error> {
    let failure = |damage| unrepairable(file, damage);
    let size = file.size()?;
    let mut last = vec![0; size.min(BLOCK) as usize];
    file.read_at(&mut last, size.saturating_sub(BLOCK))?;
    let Some(footer) = Footer::parse(&last, size).map_err(failure)? else {
        return open_first_generation(file, Parity::parse(&last, size).map_err(failure)?);
    };
    let mut vbmeta = vec![0; footer.vbmeta_size];
    file.read_at(&mut vbmeta, footer.vbmeta_offset)?;
    let (verity, parity) = parse_vbmeta(&vbmeta, &footer).map_err(failure)?;
    Image::open(file, verity, parity, None)
}

/// The verity table has no hash, so each reading of it is tried until one's root fits the tree.
fn open_first_generation(file: &File, parity: Parity) -> Result<Image<'_>, Error> {
    let at_end = parity.covered_blocks.checked_sub(METADATA_BLOCKS);
    let mut failure = None;
    for start in at_end
        .into_iter()
        .chain(metadata_ahead_of_tree(parity.covered_blocks))
    {
        let mut blocks = Vec::new();
        for block in start..start + METADATA_BLOCKS {
            blocks.push(read_block(file, block)?);
        }
        let stored = blocks[0].clone();
        let syndromes =
            parity.syndromes(file, parity.round_of(start), |it| read_block(file, it))?;
        let decode = |erased: &[u64]| parity.corrected(&syndromes, erased, start, &stored);
        for mut reading in [stored.clone(), decode(&[]), decode(&[start])] {
            layout::keep_disabled(&stored, &mut reading);
            blocks[0].clone_from(&reading);
            let mended = (reading != stored).then_some((start, reading));
            let opened = Verity::parse(&blocks.concat(), start, parity.covered_blocks)
                .map_err(|damage| unrepairable(file, damage))
                .and_then(|verity| Image::open(file, verity, parity, mended));
            match opened {
                Err(Error::Unrepairable {
                    damage: Damage::NoTable,
                    ..
                }) => {}
                Err(error @ Error::Unrepairable { .. }) => _ = failure.get_or_insert(error),
                opened => return opened,
            }
        }
    }
    Err(failure.unwrap_or_else(|| unrepairable(file, Damage::NoTable)))
}
