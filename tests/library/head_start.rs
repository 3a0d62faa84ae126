//! The sources that `range_sha1` checks in passing, for the survey that follows.

use fastrand::Rng;

use crate::support::model::{Disk, Model, Operation, PACKAGE};
use crate::support::package::{Zip, random_bytes, sha1};
use crate::support::pipe::Seen;

const SYSTEM: &str = "/dev/block/by-name/system";

/// Moves blocks 0 to 7 up by eight, one at a time, after hashing them and running `between`.
fn install(old: &[u8], on_device: &[u8], between: &str) -> (Seen, Model) {
    let line = |(at, block)| {
        format!(
            "move {} 2,{},{} 1 2,{at},{}\n",
            sha1(block),
            at + 8,
            at + 9,
            at + 1
        )
    };
    let lines: String = old.chunks(4096).take(8).enumerate().map(line).collect();
    let script = format!(
        r#"range_sha1("{SYSTEM}", "2,0,8") || abort(); {between}
        block_image_update("{SYSTEM}", package_extract_file(list), empty, empty) || abort();"#
    );
    let zip = Zip::script(script)
        .stored("list", format!("4\n8\n0\n0\n{lines}"))
        .stored("empty", "");
    let model = Model::new(
        Disk::default()
            .with_file(PACKAGE, zip.bytes())
            .with_partition("system", on_device),
    );
    let mut options = Model::options();
    options.resources.threads = 2;
    (model.install(&options), model)
}

#[test]
fn sources_are_read_again_only_after_a_step_that_may_write() {
    let old = random_bytes(&mut Rng::with_seed(1), 16 * 4096);
    let reads = |between| {
        let (seen, model) = install(&old, &old, between);
        assert_eq!(seen.status, 0, "{seen:?}");
        assert!(model.disk().partition("system") == old[..8 * 4096].repeat(2));
        model.count(Operation::Read)
    };
    let usual = reads("ui_print(verified);");
    for between in ["unmount(/system);", "ui_print(unmount(/system));"] {
        assert!(reads(between) >= usual + 8, "{between}");
    }
}

#[test]
fn a_wrong_source_is_still_found_before_the_first_write() {
    let old = random_bytes(&mut Rng::with_seed(2), 16 * 4096);
    let mut changed = old.clone();
    changed[7 * 4096] ^= 1;
    let (seen, model) = install(&old, &changed, "");
    assert!(
        seen.screen()
            .contains("is not the build that this update starts from"),
        "{seen:?}"
    );
    assert!(seen.screen().ends_with("Nothing was changed."), "{seen:?}");
    assert!(model.disk().partition("system") == changed);
}
