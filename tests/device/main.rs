//! The real binary, in a private root, on loop devices.

mod filesystems;
mod formatting;
mod interruptions;
mod limits;
mod old_packages;
#[cfg(feature = "host")]
mod packages;
mod process;
mod reruns;
mod sparse_recoveries;
#[path = "../support/mod.rs"]
mod support;
mod twrp;
mod vendor_updater;

/// Sets up a phone, or ends a test that cannot have one.
#[macro_export]
macro_rules! phone {
    ($package:expr) => {
        if $crate::support::available(&["root", "busybox", "losetup", "mke2fs"]) {
            $crate::support::phone::Phone::new(&$package)
        } else {
            return;
        }
    };
}
