//! How much memory is left, without `/proc/meminfo`, which an enforcing policy denies.

use std::mem::MaybeUninit;

use nix::libc;

// The counts are narrower than 64 bits on some targets.
#[allow(clippy::useless_conversion)]
pub fn available() -> Option<u64> {
    let mut info = MaybeUninit::<libc::sysinfo>::zeroed();
    // SAFETY: the call fills the structure, for which zeros are valid too.
    let info = unsafe { (libc::sysinfo(info.as_mut_ptr()) == 0).then(|| info.assume_init()) }?;
    let bytes = |count: libc::c_ulong| u64::from(count) * u64::from(info.mem_unit.max(1));
    let unused = bytes(info.freeram) + bytes(info.bufferram);
    // The call does not tell of the page cache, which checking the package's signature has filled.
    let not_in_tmpfs = bytes(info.totalram).saturating_sub(bytes(info.sharedram));
    Some(unused.max(not_in_tmpfs / 4))
}
