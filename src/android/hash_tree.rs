//! dm-verity hash trees, laid out as Android stores them: no superblock, top level first.

use std::ops::Range;

use sha2::Digest;

use crate::support::text::shown;

/// The size of both data blocks and tree blocks.
pub const BLOCK_SIZE: usize = 4096;

/// The kernel takes 256 bytes. The salt is hashed again for every block.
const SALT_LIMIT: usize = 4096;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error(
        "unknown hash algorithm {}; expected sha1, sha256, sha384, sha512 or blake2b-256",
        shown(.0)
    )]
    UnknownAlgorithm(String),
    #[error("the salt has {0} bytes, more than the limit of {SALT_LIMIT}")]
    LongSalt(usize),
}

/// Appends the hash of a salt and a block.
type Hash = fn(salt: &[u8], block: &[u8], out: &mut Vec<u8>);

fn algorithm_of<D: Digest>() -> (Hash, usize) {
    let hash: Hash = |salt, block, out| {
        out.extend_from_slice(&D::new_with_prefix(salt).chain_update(block).finalize());
    };
    (hash, <D as Digest>::output_size())
}

/// The algorithm and salt of a tree.
#[derive(Clone, Debug)]
pub struct HashTree {
    hash: Hash,
    digest_size: usize,
    salt: Vec<u8>,
}

impl HashTree {
    pub fn new(algorithm: &str, salt: Vec<u8>) -> Result<Self, Error> {
        let (hash, digest_size) = match algorithm.to_ascii_lowercase().as_str() {
            "sha1" => algorithm_of::<sha1::Sha1>(),
            "sha256" => algorithm_of::<sha2::Sha256>(),
            "sha384" => algorithm_of::<sha2::Sha384>(),
            "sha512" => algorithm_of::<sha2::Sha512>(),
            "blake2b-256" => algorithm_of::<blake2::Blake2b256>(),
            _ => return Err(Error::UnknownAlgorithm(algorithm.to_owned())),
        };
        if salt.len() > SALT_LIMIT {
            return Err(Error::LongSalt(salt.len()));
        }
        Ok(Self {
            hash,
            digest_size,
            salt,
        })
    }

    /// The bytes in a digest, without padding.
    pub fn digest_size(&self) -> usize {
        self.digest_size
    }

    /// The bytes that a digest takes in the tree.
    pub fn entry_size(&self) -> usize {
        self.digest_size.next_power_of_two()
    }

    /// The padded digest of each block.
    pub fn entries(&self, blocks: &[u8]) -> Vec<u8> {
        let mut entries = Vec::new();
        self.append_entries(blocks, &mut entries);
        entries
    }

    /// The blocks of the tree that each level takes, top level first.
    pub fn levels(&self, data_blocks: u64) -> Vec<Range<u64>> {
        let per_block = (BLOCK_SIZE / self.entry_size()) as u64;
        let above = |blocks: u64| blocks.div_ceil(per_block).max(1);
        let next = |&blocks: &u64| (blocks > 1).then(|| above(blocks));
        let sizes: Vec<u64> = std::iter::successors(Some(above(data_blocks)), next).collect();
        let mut end = 0;
        let place = |size| {
            end += size;
            end - size..end
        };
        sizes.into_iter().rev().map(place).collect()
    }

    /// The size of the tree over this much data.
    pub fn tree_blocks(&self, data_blocks: u64) -> u64 {
        self.levels(data_blocks).last().map_or(0, |level| level.end)
    }

    pub fn builder(&self) -> Builder {
        Builder {
            tree: self.clone(),
            lowest: Vec::new(),
        }
    }

    fn append_entries(&self, blocks: &[u8], out: &mut Vec<u8>) {
        for block in blocks.chunks(BLOCK_SIZE) {
            let end = out.len() + self.entry_size();
            (self.hash)(&self.salt, block, out);
            out.resize(end, 0);
        }
    }
}

/// Takes the data in order. It holds the tree, which for SHA-256 is 1/127 of the data.
#[derive(Debug)]
pub struct Builder {
    tree: HashTree,
    lowest: Vec<u8>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Built {
    /// Whole blocks, top level first.
    pub tree: Vec<u8>,
    /// Padded with zeros to a power of two, as transfer lists state it.
    pub root: Vec<u8>,
}

impl Builder {
    pub fn add(&mut self, whole_blocks: &[u8]) {
        debug_assert!(whole_blocks.len().is_multiple_of(BLOCK_SIZE));
        self.tree.append_entries(whole_blocks, &mut self.lowest);
    }

    pub fn finish(self) -> Built {
        let (mut tree, mut level) = (Vec::new(), self.lowest);
        loop {
            level.resize(level.len().max(1).next_multiple_of(BLOCK_SIZE), 0);
            let above = self.tree.entries(&level);
            let is_top = level.len() == BLOCK_SIZE;
            if tree.is_empty() {
                tree = level;
            } else {
                tree.reserve_exact(level.len());
                tree.splice(..0, level);
            }
            if is_top {
                return Built { tree, root: above };
            }
            level = above;
        }
    }
}
