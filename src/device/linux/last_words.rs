//! What the process says when it aborts, as Rust does when an allocation fails.

use std::os::fd::RawFd;
use std::sync::OnceLock;

use nix::libc;
use nix::sys::signal::{SigHandler, Signal, signal};

struct LastWords {
    descriptor: RawFd,
    bytes: Vec<u8>,
    status: u8,
}

static LAST_WORDS: OnceLock<LastWords> = OnceLock::new();

/// From now on an abort writes `bytes`, which needs no memory, and exits with `status`.
pub fn say_on_abort(descriptor: RawFd, bytes: Vec<u8>, status: u8) {
    let _ = LAST_WORDS.set(LastWords {
        descriptor,
        bytes,
        status,
    });
    // SAFETY: the handler reads only what is never changed again, and makes async-signal-safe calls.
    let _ = unsafe { signal(Signal::SIGABRT, SigHandler::Handler(speak)) };
}

extern "C" fn speak(_signal: libc::c_int) {
    if let Some(words) = LAST_WORDS.get() {
        // SAFETY: the buffer holds that many bytes.
        unsafe {
            libc::write(
                words.descriptor,
                words.bytes.as_ptr().cast(),
                words.bytes.len(),
            );
            libc::_exit(words.status.into());
        }
    }
}
