//! `updater.prop`: what stock takes from the board's configuration when it is built.

use crate::android::properties::find_in_file;
use crate::device::System;
use crate::package::{self, Package};
use crate::recovery::Pipe;
use crate::support::text::{decimal, shown};

const ENTRY: &str = "META-INF/com/google/android/updater.prop";
const SIZE_LIMIT: u64 = 1 << 20;
const SUPPRESS_WIPE: &str = "suppress_emmc_wipe";
/// The boards whose eMMC dies of erase commands all have older kernels.
const FIRST_SAFE_KERNEL: (u64, u64) = (3, 10);

pub(crate) fn get(package: &Package, key: &str) -> package::Result<Option<Vec<u8>>> {
    let Ok(entry) = package.entry(ENTRY.as_bytes()) else {
        return Ok(None);
    };
    Ok(find_in_file(
        &package.read(entry, SIZE_LIMIT)?,
        key.as_bytes(),
    ))
}

/// Whether discards are allowed. In doubt they are not: leaving them out costs only time.
pub(super) fn may_discard(system: &dyn System, package: &Package, pipe: &mut Pipe) -> bool {
    let doubt = match get(package, SUPPRESS_WIPE) {
        Ok(None) => return !system.kernel_release().is_some_and(|it| is_old_kernel(&it)),
        Ok(Some(value)) => match &value.to_ascii_lowercase()[..] {
            b"true" | b"1" | b"yes" | b"on" => return false,
            b"false" | b"0" | b"no" | b"off" => return true,
            _ => format!(
                "{SUPPRESS_WIPE} in updater.prop should be true or false, not \"{}\".",
                shown(value)
            ),
        },
        Err(error) => error.to_string(),
    };
    pipe.print(format!("Warning: {doubt}\nNo blocks will be discarded."));
    false
}

fn is_old_kernel(release: &str) -> bool {
    let parts = release.as_bytes().split(|byte| !byte.is_ascii_digit());
    let mut numbers = parts.map_while(decimal);
    numbers
        .next()
        .zip(numbers.next())
        .is_some_and(|version| version < FIRST_SAFE_KERNEL)
}

#[test]
fn kernels_are_compared_by_number() {
    let old = ["2.6.35.7-perf", "3.0.101-CM-g1", "3.4.113+", "3.9"];
    let new = [
        "3.10.0",
        "3.18.140-perf",
        "4.4.1",
        "6.1.0-59-arm64",
        "10.0",
        "odd",
    ];
    assert_eq!(old.map(is_old_kernel), [true; 4]);
    assert_eq!(new.map(is_old_kernel), [false; 6]);
}
