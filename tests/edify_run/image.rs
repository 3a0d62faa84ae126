//! Raw and sparse images.

use std::process::Command;

use edify::host::image::Image;

use crate::support::available;

/// A sparse image of 4096-byte blocks, from each chunk's type, block count and body.
pub fn sparse(chunks: &[(u16, u32, &[u8])]) -> Vec<u8> {
    let blocks = chunks.iter().map(|chunk| chunk.1).sum();
    let count = chunks.len() as u32;
    let header = [0xed26_ff3a, 1, 28 | 12 << 16, 4096, blocks, count, 0];
    let mut bytes: Vec<u8> = header.into_iter().flat_map(u32::to_le_bytes).collect();
    for &(kind, blocks, body) in chunks {
        let header = [kind.into(), blocks, 12 + body.len() as u32];
        bytes.extend(header.into_iter().flat_map(u32::to_le_bytes));
        bytes.extend(body);
    }
    bytes
}

fn every_kind_of_chunk() -> Vec<u8> {
    sparse(&[
        (0xcac3, 1, b""),
        (0xcac2, 2, b"abcd"),
        (0xcac4, 0, b"crc!"),
        (0xcac1, 1, &[7; 4096]),
    ])
}

fn assert_reads_as(image: &Image, expected: &[u8]) {
    assert_eq!(image.size(), expected.len() as u64);
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let start = random.usize(..expected.len() + 100);
        let mut buffer = vec![0xee; random.usize(..20_000)];
        let count = image.read_up_to(&mut buffer, start as u64).unwrap();
        let rest = expected.get(start..).unwrap_or_default();
        assert_eq!(buffer[..count], rest[..buffer.len().min(rest.len())]);
    }
}

#[test]
fn reads_what_img2simg_wrote() {
    if !available(&["img2simg"]) {
        return;
    }
    let mut random = fastrand::Rng::with_seed(2);
    let block = |_| match random.u8(..3) {
        0 => vec![0; 4096],
        1 => random.u32(..).to_le_bytes().repeat(1024),
        _ => (0..4096).map(|_| random.u8(..)).collect(),
    };
    let data: Vec<u8> = (0..200).flat_map(block).collect();
    let folder = tempfile::tempdir().unwrap();
    let [raw, sparse] = ["raw.img", "sparse.img"].map(|name| folder.path().join(name));
    std::fs::write(&raw, &data).unwrap();
    let made = Command::new("img2simg").args([&raw, &sparse]).status();
    assert!(made.unwrap().success());
    for (path, is_sparse) in [(raw, false), (sparse, true)] {
        let image = Image::open(path).unwrap();
        assert_eq!(image.is_sparse(), is_sparse);
        assert_reads_as(&image, &data);
    }
}

#[test]
fn gaps_read_as_zeros_and_checksums_take_no_room() {
    let expected = [vec![0; 4096], b"abcd".repeat(2048), vec![7; 4096]].concat();
    let image = Image::from_bytes(every_kind_of_chunk()).unwrap();
    assert_reads_as(&image, &expected);
    let error = image.read_at(&mut [0; 2], 16383).unwrap_err().to_string();
    assert_eq!(error, "cannot read image: it ends before byte 16385");
}

#[test]
fn damage_is_named() {
    let good = every_kind_of_chunk();
    let with = |at: usize, byte| [&good[..at], &[byte], &good[at + 1..]].concat();
    for (bytes, fault) in [
        (with(4, 2), "its version is 2, not 1"),
        (
            with(8, 9),
            "its headers have 9 and 12 bytes, and need 28 and 12",
        ),
        (with(13, 0), "its block size is 0"),
        (with(16, 9), "its chunks hold 4 blocks, not 9"),
        (with(23, 1), "it has 16777220 chunks; the limit is 8388608"),
        (with(28, 0), "chunk 1 has the unknown type 0xca00"),
        (with(36, 13), "chunk 1 has 13 bytes, not 12"),
        (good[..100].to_vec(), "it is cut short at byte 100"),
    ] {
        let error = Image::from_bytes(bytes).err().unwrap().to_string();
        assert_eq!(error, format!("image is a damaged sparse image: {fault}"));
    }
}

#[test]
fn an_image_that_opens_reads_to_its_end() {
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..5000 {
        let mut bytes = every_kind_of_chunk();
        for _ in 0..random.u8(1..4) {
            bytes[random.usize(4..84)] = random.u8(..);
        }
        if let Ok(image) = Image::from_bytes(bytes) {
            let mut end = vec![0; image.size().min(9000) as usize];
            let start = image.size() - end.len() as u64;
            image.read_at(&mut end, start).unwrap();
        }
    }
}
