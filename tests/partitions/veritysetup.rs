//! Trees and parity from cryptsetup's `veritysetup`, as the independent reference.

use std::fs;
use std::process::Command;

use tempfile::TempDir;

pub const BLOCK: usize = 4096;
pub const SALT: &[u8] = b"\0a salt that starts with a zero";

pub struct Formatted {
    pub tree: Vec<u8>,
    pub root: Vec<u8>,
}

pub fn random_blocks(count: usize) -> Vec<u8> {
    let mut data = vec![0; count * BLOCK];
    fastrand::Rng::with_seed(count as u64).fill(&mut data);
    data
}

pub fn format(data: &[u8], algorithm: &str) -> Formatted {
    let folder = run(data, &[], &["--hash", algorithm]);
    let read = |name| fs::read(folder.path().join(name)).unwrap();
    Formatted {
        tree: read("tree"),
        root: hex::decode(read("root")).unwrap(),
    }
}

/// One block of data has no tree, so the parity covers it and the hash file as they are.
pub fn parity(covered: &[u8], roots: usize) -> Vec<u8> {
    let (first, rest) = covered.split_at(BLOCK);
    let options = ["--fec-device", "parity", "--fec-roots", &roots.to_string()];
    fs::read(run(first, rest, &options).path().join("parity")).unwrap()
}

fn run(data: &[u8], hash_file: &[u8], options: &[&str]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("data"), data).unwrap();
    fs::write(folder.path().join("tree"), hash_file).unwrap();
    let output = Command::new("veritysetup")
        .current_dir(&folder)
        .args(["format", "data", "tree", "--no-superblock"])
        .args(["--root-hash-file", "root", "--salt", &hex::encode(SALT)])
        .args(options)
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    folder
}
