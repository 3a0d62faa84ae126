//! The program that recovery unpacks from a package and runs.

use std::ffi::{c_uint, c_void};

#[global_allocator]
static ALLOCATOR: edify::device::Recycling = edify::device::Recycling;

/// Stands in for the C library's, which std asks only for the seed of its hash tables. On a kernel
/// before 3.17 std would turn to /dev/urandom, and panic in a recovery that has none.
///
/// # Safety
///
/// `buffer` must have room for `length` bytes.
#[allow(unsafe_code)]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn getrandom(buffer: *mut c_void, length: usize, _flags: c_uint) -> isize {
    const AT_RANDOM_SIZE: usize = 16;
    let count = length.min(AT_RANDOM_SIZE);
    // SAFETY: since 2.6.29 the kernel gives each process that many random bytes, which stay.
    unsafe {
        match nix::libc::getauxval(nix::libc::AT_RANDOM) as *const c_void {
            random if random.is_null() => buffer.write_bytes(0, count),
            random => buffer.copy_from(random, count),
        }
    }
    count as isize
}

fn main() -> std::process::ExitCode {
    edify::install::run_as_updater(&edify::builtins::Functions::default())
}
