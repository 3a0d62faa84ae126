//! Trees and parity from cryptsetup's `veritysetup`, as the independent reference.

use std::fs;
use std::process::Command;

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
    let folder = tempfile::tempdir().unwrap();
    let path = |name| folder.path().join(name);
    fs::write(path("data"), data).unwrap();
    let output = Command::new("veritysetup")
        .current_dir(&folder)
        .args(["format", "data", "tree", "--no-superblock"])
        .args(["--root-hash-file", "root", "--hash", algorithm])
        .args(["--salt", &hex::encode(SALT)])
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    Formatted {
        tree: fs::read(path("tree")).unwrap(),
        root: hex::decode(fs::read(path("root")).unwrap()).unwrap(),
    }
}
