//! Android's verified images, around a tree and parity from veritysetup.

use sha2::{Digest, Sha256};

use crate::veritysetup::{self, BLOCK, SALT, random_blocks};

/// With its tree and metadata this makes three rounds of parity.
pub const DATA_BLOCKS: usize = 600;
/// These hold zeros.
pub const UNUSED: std::ops::Range<usize> = 500..520;

fn data() -> Vec<u8> {
    let mut data = random_blocks(DATA_BLOCKS);
    data[UNUSED.start * BLOCK..UNUSED.end * BLOCK].fill(0);
    data
}

fn padded(mut bytes: Vec<u8>, size: usize) -> Vec<u8> {
    bytes.resize(bytes.len().next_multiple_of(size), 0);
    bytes
}

fn le32(number: usize) -> [u8; 4] {
    (number as u32).to_le_bytes()
}

fn be32(number: usize) -> [u8; 4] {
    (number as u32).to_be_bytes()
}

fn be64(number: usize) -> [u8; 8] {
    (number as u64).to_be_bytes()
}

/// Verified Boot 1. The tree takes 6 blocks and the metadata 8.
pub fn first_generation(metadata_first: bool) -> Vec<u8> {
    let data = data();
    let verity = veritysetup::format(&data, "sha256");
    let tree_start = DATA_BLOCKS + if metadata_first { 8 } else { 0 };
    let (root, salt) = (hex::encode(verity.root), hex::encode(SALT));
    let table =
        format!("1 /dev/a /dev/a 4096 4096 {DATA_BLOCKS} {tree_start} sha256 {root} {salt}");
    let metadata = [
        &le32(0xb001b001)[..],
        &le32(0),
        &[0x51; 256],
        &le32(table.len()),
        table.as_bytes(),
    ];
    let mut parts = [data, verity.tree, padded(metadata.concat(), 8 * BLOCK)];
    if metadata_first {
        parts.swap(1, 2);
    }
    let covered = parts.concat();
    let parity = veritysetup::parity(&covered, 2);
    let mut header = [0xfecfecfe, 0, 60, 2, parity.len(), covered.len(), 0]
        .map(le32)
        .concat();
    header.extend(Sha256::digest(&parity));
    [&covered[..], &parity, &header, &[0; BLOCK - 120], &header].concat()
}

/// AVB, with a descriptor of another kind and one of another partition ahead of its own.
pub fn avb(algorithm: &str, roots: usize) -> Vec<u8> {
    let data = data();
    let verity = veritysetup::format(&data, algorithm);
    let covered = [&data[..], &verity.tree].concat();
    let parity = veritysetup::parity(&covered, roots);
    let descriptor = |tag, body: Vec<u8>| {
        let body = padded(body, 8);
        [&be64(tag)[..], &be64(body.len()), &body].concat()
    };
    let hashtree = |size| {
        let fields = [
            &be32(1)[..],
            &[size, size, verity.tree.len()].map(be64).concat(),
            &[BLOCK, BLOCK, roots].map(be32).concat(),
            &[covered.len(), parity.len()].map(be64).concat(),
            &padded(algorithm.into(), 32),
            &[6, SALT.len(), verity.root.len(), 0].map(be32).concat(),
            &[0; 60],
            b"system",
            SALT,
            &verity.root,
        ];
        descriptor(1, fields.concat())
    };
    let descriptors = [
        descriptor(0, vec![0; 24]),
        hashtree(BLOCK),
        hashtree(data.len()),
    ]
    .concat();
    let mut header = padded([&b"AVB0"[..], &be32(1)].concat(), 256);
    header[12..28].copy_from_slice(&[64, descriptors.len() + 16].map(be64).concat());
    header[96..112].copy_from_slice(&[16, descriptors.len()].map(be64).concat());
    let vbmeta = [header, vec![0x51; 64 + 16], descriptors].concat();
    let places = [data.len(), covered.len() + parity.len(), vbmeta.len()];
    let footer = [&b"AVBf"[..], &be32(1), &be32(0), &places.map(be64).concat()].concat();
    let tail = [
        padded(vbmeta, BLOCK),
        vec![0; BLOCK - 64],
        padded(footer, 64),
    ];
    [covered, parity, tail.concat()].concat()
}
