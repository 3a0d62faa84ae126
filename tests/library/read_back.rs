//! Flash that takes a write and drops it.

use sha2::{Digest, Sha256};

use crate::blocks::{hash, system, zip};
use crate::support::model::{Disk, Fate, Model, Operation, PACKAGE};
use crate::support::package::{Zip, blocks};

/// Drops each write to a partition in turn, requires a failure, and returns how many there are.
fn drop_each(disk: Disk, zip: &Zip, threads: usize) -> usize {
    let mut options = Model::options();
    options.resources.threads = threads;
    let disk = disk.with_file(PACKAGE, zip.bytes());
    for nth in 0.. {
        let mut counter = 0..;
        let model = Model::watched(disk.clone(), move |event| {
            let counts = event.operation == Operation::Write && event.path.starts_with("/dev");
            match counts && counter.next() == Some(nth) {
                true => Fate::Dropped,
                false => Fate::Happens,
            }
        });
        let seen = model.install(&options);
        if seen.status == 0 {
            return nth;
        }
        assert!(
            seen.screen()
                .contains("does not read back as it was written"),
            "{seen:?}"
        );
        let files = model.disk().files_under("/cache");
        assert!(files.iter().all(|file| file.extension().unwrap() != "done"));
    }
    unreachable!()
}

#[test]
fn every_kind_of_line_is_read_back() {
    let salted = |data: &[u8]| Sha256::digest([b"\xa5", data].concat()).to_vec();
    let mut tree = ["n", "a", "0"]
        .map(|letter| salted(&blocks(letter)))
        .concat();
    tree.resize(4096, 0);
    let (a, root) = (hash("a"), hex::encode(salted(&tree)));
    for (list, writes) in [
        (
            format!(
                "4\n3\n0\n0\nmove {a} 2,1,2 1 2,0,1\nnew 2,0,1\nzero 2,2,3\ncompute_hash_tree 2,3,4 2,0,3 sha256 a5 {root}"
            ),
            4,
        ),
        ("1\n2\nmove 2,0,1 2,1,2\nnew 2,0,1".into(), 2),
        // Each write is checked before a later line changes its blocks.
        ("4\n3\n0\n0\nzero 2,0,3\nnew 2,1,2\nerase 2,1,3".into(), 2),
    ] {
        let zip = zip("block_image_update", &list, "new", &blocks("n"), b"");
        assert_eq!(drop_each(system("abcd"), &zip, 0), writes, "{list}");
    }
}

#[test]
fn a_loss_that_an_early_check_finds_fails_the_update() {
    let zip = zip(
        "block_image_update",
        "4\n4608\n0\n0\nzero 2,0,4608",
        "new",
        b"",
        b"",
    );
    assert_eq!(drop_each(system(&"x".repeat(4608)), &zip, 2), 18);
}

#[test]
fn whole_images_values_and_the_bootloader_message_are_read_back() {
    for call in [
        "package_extract_file(image, TARGET)",
        "write_raw_image(package_extract_file(image), system)",
        "write_value(value, TARGET)",
        "set_stage(TARGET, \"2/3\")",
    ] {
        let script = call.replace("TARGET", "\"/dev/block/by-name/system\"") + " || abort()";
        let zip = Zip::script(script).stored("image", [b'n'; 5000]);
        assert_eq!(drop_each(system("ab"), &zip, 0), 1, "{call}");
    }
}
