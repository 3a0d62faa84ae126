//! The tests' device in memory, so that fuzzed input can be run as well as parsed.

#[path = "../../tests/support/model/mod.rs"]
pub mod model;
#[path = "../../tests/support/package.rs"]
pub mod package;
#[path = "../../tests/support/pipe.rs"]
pub mod pipe;

use model::{Disk, Model, PACKAGE};

/// Installs a zip on a device with a small `/dev/s`, and returns the exit status.
pub fn install(zip: &[u8]) -> i32 {
    let mut disk = Disk::default().with_file(PACKAGE, zip);
    disk.put(
        "/dev/s",
        edify::device::Kind::BlockDevice,
        &package::blocks("aaab0000"),
    );
    let disk = disk.with_capacity("/", 4 << 20);
    let seen = Model::new(disk).install(&Model::options());
    let verbs = [
        "ui_print",
        "progress",
        "set_progress",
        "log",
        "retry_update",
        "wipe_cache",
        "enable_reboot",
    ];
    assert!(
        seen.pipe
            .iter()
            .all(|line| verbs.iter().any(|verb| line.starts_with(verb)))
    );
    seen.status
}
