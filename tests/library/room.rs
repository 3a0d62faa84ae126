//! Room in the cache: what is deleted for it, and stashes that are too large for memory.

use std::path::PathBuf;

use crate::blocks::{hash, system, zip};
use crate::install;
use crate::support::model::{Model, Operation, PACKAGE};
use crate::support::package::{Zip, blocks};

#[test]
fn loose_files_go_first_and_then_logs_from_the_oldest_and_nothing_else() {
    let order = [
        "junk",
        "recovery/last_log.10",
        "recovery/last_kmsg.2",
        "recovery/last_log.1",
        "recovery/last_log",
    ];
    let kept = ["recovery/last_install", "recovery/block.map", "backup/file"];
    let full = order
        .iter()
        .chain(&kept)
        .fold(system("abcdefgh"), |disk, name| {
            disk.with_file(&format!("/cache/{name}"), "x")
        });
    for count in 1..=6 {
        let list = format!("4\n2\n0\n{count}\nmove {} 2,1,3 2 2,0,2\n", hash("ab"));
        let space = Zip::script(format!("assert(apply_patch_space({}))", count * 4096));
        for zip in [space, zip("block_image_update", list, "new", b"", b"")] {
            let (seen, disk) = install(full.clone().with_capacity("/cache", 8 * 4096), &zip);
            let (status, deleted) = if count <= order.len() {
                (0, count)
            } else {
                (7, 0)
            };
            let mut left = Vec::from_iter(
                order[deleted..]
                    .iter()
                    .chain(&kept)
                    .map(|name| PathBuf::from("/cache").join(name)),
            );
            left.sort();
            assert_eq!((seen.status, disk.files_under("/cache")), (status, left));
        }
    }
}

#[test]
fn large_stashes_of_version_2_go_to_the_cache_if_it_has_the_room() {
    let list = "2\n8\n2\n4\nstash 0 2,0,3\nstash 1 2,3,4\nzero 2,0,4\nmove 2,3,4 1 - 1:2,0,1\nstash 1 2,4,5\nzero 2,4,5\nmove 4,0,3,4,5 4 - 1:2,0,1 0:2,1,4";
    let zip = zip("block_image_update", list, "new", b"", b"");
    for (room, files) in [(4, 1), (3, 0)] {
        let disk = system("abcde")
            .with_file(PACKAGE, zip.bytes())
            .with_capacity("/cache", room * 4096);
        let (model, moments) = Model::recording(disk, Operation::Write);
        let mut options = Model::options();
        options.resources.memory = 4096;
        model.install(&options).expect(0, "");
        let at_last_write = moments().pop().unwrap().files_under("/cache");
        assert_eq!(
            at_last_write
                .iter()
                .filter(|it| it.extension().unwrap() == "stashes")
                .count(),
            files
        );
        assert!(
            model.disk().partition("system") == blocks("eabdc")
                && model.disk().files_under("/cache").is_empty()
        );
    }
}
