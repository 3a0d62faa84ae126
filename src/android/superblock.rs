//! Telling filesystems apart by their superblocks.

use std::path::Path;

use crate::device::{Access, System};

/// The filesystem types that could mount a device, going by its superblock.
pub(crate) fn probe(system: &dyn System, device: &Path) -> &'static [&'static str] {
    const SIGNATURES: [(usize, &[u8], &[&str]); 7] = [
        (1024, b"\x10\x20\xf5\xf2", &["f2fs"]),
        (1024, b"\xe2\xe1\xf5\xe0", &["erofs"]),
        (1080, b"\x53\xef", &["ext4", "ext3", "ext2"]),
        (0, b"hsqs", &["squashfs"]),
        (3, b"EXFAT", &["exfat"]),
        (54, b"FAT", &["vfat"]),
        (82, b"FAT32", &["vfat"]),
    ];
    let mut start = [0; 2048];
    let _ = system
        .open(device, Access::Read)
        .and_then(|file| file.read_at(&mut start, 0));
    let found = SIGNATURES
        .iter()
        .find(|(offset, magic, _)| start[*offset..].starts_with(magic));
    found.map_or(&[], |(_, _, types)| types)
}
