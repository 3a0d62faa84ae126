//! Resume state of format version 1, spelt out here so that no later release can drift from it.

use crate::install;
use crate::support::model::Disk;
use crate::support::package::{Zip, blocks, sha1};

#[test]
fn version_1_state_resumes_and_only_with_its_checksum() {
    let [a, cd, f] = ["a", "cd", "f"].map(|letters| sha1(blocks(letters)));
    let list = format!(
        "4\n4\n1\n3\nstash {a} 2,0,1\nmove {f} 2,0,1 1 2,5,6\nmove {cd} 2,3,5 2 2,2,4\nmove {a} 2,5,6 1 - {a}:2,0,1"
    );
    let script = "block_image_update(\"/dev/block/by-name/system\", package_extract_file(list), empty, empty) || abort()";
    let zip = Zip::script(script)
        .stored("list", format!("{list}\n"))
        .stored("empty", "");
    let mut header = [1u64, 5, 6].map(u64::to_le_bytes).concat();
    header.resize(4096, 0);
    let files = [
        ("5.8", blocks("a")),
        ("7.7", blocks("d")),
        ("packed.6", [header, blocks("f")].concat()),
    ];
    let prefix = format!(
        "/cache/recovery/blocks-v1.{}.{}",
        &sha1("/dev/block/by-name/system")[..16],
        &sha1(&list)[..16]
    );
    for spoilt in [None, Some(0), Some(1), Some(2)] {
        let mut disk = Disk::default().with_partition("system", blocks("?bc???"));
        for (index, (fields, data)) in files.iter().enumerate() {
            let checksum = crc32fast::hash(data) ^ u32::from(spoilt == Some(index));
            disk = disk.with_file(&format!("{prefix}.{fields}.{checksum:08x}"), data);
        }
        let (seen, disk) = install(disk, &zip);
        let expected = if spoilt.is_none() {
            (0, blocks("fbccda"), 0)
        } else {
            (7, blocks("?bc???"), 3)
        };
        assert!(
            (
                seen.status,
                disk.partition("system").to_vec(),
                disk.files_under("/cache").len()
            ) == expected,
            "{spoilt:?}"
        );
    }
}
