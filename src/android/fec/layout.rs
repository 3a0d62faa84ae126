//! Where an image keeps its hash tree and parity, in Verified Boot 1 and in AVB.

use super::BLOCK;
use super::reed_solomon::ROOT_LIMIT;
use crate::android::fields::{be32, be64, le32, le64, part, until_nul};
use crate::android::hash_tree::{self, HashTree};

/// The size of Verified Boot 1's verity metadata.
pub const METADATA_BLOCKS: u64 = 8;

const METADATA_MAGIC: [u8; 4] = 0xb001_b001_u32.to_le_bytes();
const DISABLED_MAGIC: [u8; 4] = *b"VOFF";
const PARITY_MAGIC: [u8; 4] = 0xfecf_ecfe_u32.to_le_bytes();
const PARITY_HEADER_SIZE: usize = 60;

/// libavb's own limit.
const VBMETA_LIMIT: u64 = 64 << 10;
const HASHTREE_TAG: u64 = 1;
const HASHTREE_DESCRIPTOR_SIZE: u64 = 180;

/// The tree is held in memory. With SHA-256 this is enough for over 31 GiB of data.
const TREE_LIMIT: u64 = (256 << 20) / BLOCK;

/// Why a partition cannot be repaired.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    #[error("it has no error correction data")]
    NoParity,
    #[error("it has no verity table")]
    NoTable,
    #[error("its {0} is invalid")]
    Invalid(&'static str),
    #[error(transparent)]
    Hash(#[from] hash_tree::Error),
    #[error("its hash tree has {0} blocks, more than the limit of {TREE_LIMIT}")]
    LargeTree(u64),
    #[error("its hash tree does not match the root hash")]
    Root,
    #[error("the hash of block {0} is damaged beyond repair")]
    LostHash(u64),
    #[error("block {0} cannot be restored, since its parity is damaged too")]
    LostParity(u64),
    #[error("block {block} is among {damaged} damaged blocks that share parity for {roots}")]
    LostBlock {
        block: u64,
        damaged: usize,
        roots: usize,
    },
}

type Result<T> = std::result::Result<T, Damage>;

fn require(holds: bool, structure: &'static str) -> Result<()> {
    holds.then_some(()).ok_or(Damage::Invalid(structure))
}

/// The parity, which starts where the blocks that it covers end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parity {
    pub covered_blocks: u64,
    /// Parity bytes in each codeword of 255.
    pub roots: usize,
}

impl Parity {
    /// Parses Verified Boot 1's header, which is at both ends of the image's last block.
    pub fn parse(last_block: &[u8], image_size: u64) -> Result<Self> {
        let parse = |header: Option<&[u8; PARITY_HEADER_SIZE]>| {
            let header = header.filter(|it| it.starts_with(&PARITY_MAGIC));
            let header = header.ok_or(Damage::NoParity)?;
            let (version, header_size) = (le32(header, 4), le32(header, 8) as usize);
            require(
                (version, header_size) == (0, PARITY_HEADER_SIZE),
                "parity header",
            )?;
            let (roots, size, offset) = (le32(header, 12), le32(header, 16), le64(header, 20));
            Self::new(roots, offset, size.into(), image_size.saturating_sub(BLOCK))
        };
        match parse(last_block.first_chunk()) {
            Err(Damage::NoParity) => parse(last_block.last_chunk()),
            first => first.or_else(|damage| parse(last_block.last_chunk()).or(Err(damage))),
        }
    }

    fn new(roots: u32, offset: u64, size: u64, limit: u64) -> Result<Self> {
        let (covered_blocks, roots) = (offset / BLOCK, roots as usize);
        require((1..=ROOT_LIMIT).contains(&roots), "number of parity roots")?;
        let parity = Self {
            covered_blocks,
            roots,
        };
        let fits = offset.checked_add(size).is_some_and(|end| end <= limit);
        require(
            fits && offset > 0 && offset.is_multiple_of(BLOCK),
            "parity position",
        )?;
        require(
            size == parity.rounds() * roots as u64 * BLOCK,
            "parity size",
        )?;
        Ok(parity)
    }
}

/// The hash tree, and the data that it covers from block 0.
#[derive(Clone, Debug)]
pub struct Verity {
    pub data_blocks: u64,
    pub tree_start: u64,
    pub hash: HashTree,
    /// Padded like an entry of the tree.
    pub root: Vec<u8>,
}

impl Verity {
    /// Parses Verified Boot 1's metadata, read from block `start` of the covered blocks.
    pub fn parse(metadata: &[u8], start: u64, covered_blocks: u64) -> Result<Self> {
        let header = metadata.get(..268).ok_or(Damage::NoTable)?;
        if header[..4] != METADATA_MAGIC && header[..4] != DISABLED_MAGIC {
            return Err(Damage::NoTable);
        }
        let table = part(metadata, 268, le32(header, 264).into()).filter(|_| le32(header, 4) == 0);
        let verity = Self::parse_table(table.unwrap_or_default(), covered_blocks)?;
        let end = start.saturating_add(METADATA_BLOCKS);
        let apart = verity.tree_end() <= start || end <= verity.tree_start;
        require(
            apart && verity.data_blocks == start.min(verity.tree_start),
            "verity table",
        )?;
        Ok(verity)
    }

    fn parse_table(table: &[u8], covered_blocks: u64) -> Result<Self> {
        let invalid = || Damage::Invalid("verity table");
        let table = str::from_utf8(until_nul(table)).map_err(|_| invalid())?;
        let fields: Vec<&str> = table.split_ascii_whitespace().collect();
        let [
            "1",
            _,
            _,
            "4096",
            "4096",
            blocks,
            start,
            algorithm,
            root,
            salt,
            ..,
        ] = fields[..]
        else {
            return Err(invalid());
        };
        let number = |text: &str| text.parse().map_err(|_| invalid());
        let bytes = |text| hex::decode(if text == "-" { "" } else { text }).map_err(|_| invalid());
        let hash = HashTree::new(algorithm, bytes(salt)?)?;
        Self::new(
            number(blocks)?,
            number(start)?,
            hash,
            bytes(root)?,
            covered_blocks,
        )
    }

    fn new(
        data_blocks: u64,
        tree_start: u64,
        hash: HashTree,
        mut root: Vec<u8>,
        covered_blocks: u64,
    ) -> Result<Self> {
        require(root.len() == hash.digest_size(), "root hash")?;
        root.resize(hash.entry_size(), 0);
        let tree_blocks = hash.tree_blocks(data_blocks);
        let fits = tree_start.saturating_add(tree_blocks) <= covered_blocks;
        require(
            fits && (1..=tree_start).contains(&data_blocks),
            "hash tree position",
        )?;
        if tree_blocks > TREE_LIMIT {
            return Err(Damage::LargeTree(tree_blocks));
        }
        Ok(Self {
            data_blocks,
            tree_start,
            hash,
            root,
        })
    }

    fn tree_end(&self) -> u64 {
        self.tree_start + self.hash.tree_blocks(self.data_blocks)
    }
}

/// Older images have the order data, metadata, tree. Returns where the metadata then starts.
pub fn metadata_ahead_of_tree(covered_blocks: u64) -> Option<u64> {
    let hash = HashTree::new("sha256", Vec::new()).ok()?;
    let total = |data| data + METADATA_BLOCKS + hash.tree_blocks(data);
    let (mut low, mut high) = (1, covered_blocks);
    while low < high {
        let middle = low.midpoint(high);
        if total(middle) < covered_blocks {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    (total(low) == covered_blocks).then_some(low)
}

/// `adb disable-verity` changes the magic and not the parity. A repair must not undo that.
pub fn keep_disabled(stored: &[u8], mended: &mut [u8]) {
    if stored.starts_with(&DISABLED_MAGIC) {
        mended[..4].copy_from_slice(&DISABLED_MAGIC);
    }
}

/// The last 64 bytes of an AVB image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Footer {
    pub data_size: u64,
    pub vbmeta_offset: u64,
    pub vbmeta_size: usize,
}

impl Footer {
    /// Returns none if the image's last bytes are no footer at all.
    pub fn parse(tail: &[u8], image_size: u64) -> Result<Option<Self>> {
        let Some(footer) = tail.last_chunk::<64>().filter(|it| it.starts_with(b"AVBf")) else {
            return Ok(None);
        };
        let (offset, size) = (be64(footer, 20), be64(footer, 28));
        let fits = size <= VBMETA_LIMIT && offset.saturating_add(size) < image_size;
        require(be32(footer, 4) == 1 && fits, "AVB footer")?;
        Ok(Some(Self {
            data_size: be64(footer, 12),
            vbmeta_offset: offset,
            vbmeta_size: size as usize,
        }))
    }
}

/// Finds the image's own hash tree descriptor. There may also be those of other partitions.
pub fn parse_vbmeta(vbmeta: &[u8], footer: &Footer) -> Result<(Verity, Parity)> {
    let invalid = || Damage::Invalid("vbmeta");
    let header = vbmeta.get(..256).filter(|it| it.starts_with(b"AVB0"));
    let header = header.ok_or_else(invalid)?;
    let auxiliary = part(&vbmeta[256..], be64(header, 12), be64(header, 20)).ok_or_else(invalid)?;
    let mut rest = part(auxiliary, be64(header, 96), be64(header, 104)).ok_or_else(invalid)?;
    while let Some(start) = rest.get(..16) {
        let descriptor = part(rest, 0, be64(start, 8).saturating_add(16)).ok_or_else(invalid)?;
        rest = &rest[descriptor.len()..];
        if be64(start, 0) == HASHTREE_TAG {
            require(
                descriptor.len() as u64 >= HASHTREE_DESCRIPTOR_SIZE,
                "vbmeta",
            )?;
            if be64(descriptor, 20) / BLOCK == footer.data_size.div_ceil(BLOCK) {
                return parse_descriptor(descriptor, footer);
            }
        }
    }
    Err(Damage::NoParity)
}

fn parse_descriptor(descriptor: &[u8], footer: &Footer) -> Result<(Verity, Parity)> {
    const NAME: &str = "hash tree descriptor";
    let [
        version,
        data_block,
        tree_block,
        roots,
        name_size,
        salt_size,
        root_size,
    ] = [16, 44, 48, 52, 104, 108, 112].map(|offset| be32(descriptor, offset));
    let [
        data_size,
        tree_offset,
        tree_size,
        parity_offset,
        parity_size,
    ] = [20, 28, 36, 56, 64].map(|offset| be64(descriptor, offset));
    if roots == 0 {
        return Err(Damage::NoParity);
    }
    let is_usual = (version, data_block, tree_block) == (1, 4096, 4096);
    require(
        is_usual && (data_size | tree_offset).is_multiple_of(BLOCK),
        NAME,
    )?;
    let parity = Parity::new(roots, parity_offset, parity_size, footer.vbmeta_offset)?;

    let salt_at = HASHTREE_DESCRIPTOR_SIZE + u64::from(name_size);
    let bytes = |at, size: u32| part(descriptor, at, size.into()).ok_or(Damage::Invalid(NAME));
    let salt = bytes(salt_at, salt_size)?.to_vec();
    let root = bytes(salt_at + u64::from(salt_size), root_size)?.to_vec();
    let hash = HashTree::new(
        &String::from_utf8_lossy(until_nul(&descriptor[72..104])),
        salt,
    )?;
    let (data_blocks, tree_start) = (data_size / BLOCK, tree_offset / BLOCK);
    let verity = Verity::new(data_blocks, tree_start, hash, root, parity.covered_blocks)?;
    require(tree_size == (verity.tree_end() - tree_start) * BLOCK, NAME)?;
    Ok((verity, parity))
}
