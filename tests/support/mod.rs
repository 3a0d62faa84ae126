//! What the integration tests share.
#![allow(dead_code)] // Each test program uses a part.

pub mod lists;
pub mod model;
pub mod package;
pub mod phone;
pub mod pipe;
#[cfg(feature = "host")]
pub mod workshop;

use std::io::Write;
use std::path::Path;

/// Whether a test that needs these things can run. `"root"` is the user; the rest are programs.
///
/// A test that cannot run says so, and in CI fails.
pub fn available(needs: &[&str]) -> bool {
    let missing: Vec<&str> = needs.iter().copied().filter(|need| !have(need)).collect();
    if missing.is_empty() {
        return true;
    }
    let thread = std::thread::current();
    let (test, missing) = (thread.name().unwrap_or("a test"), missing.join(", "));
    assert!(std::env::var_os("CI").is_none(), "{test} needs {missing}");
    // Written directly, because the harness hides what a passing test prints.
    #[allow(clippy::explicit_write)]
    writeln!(std::io::stderr(), "SKIPPED {test}: needs {missing}").unwrap();
    false
}

fn have(need: &str) -> bool {
    if need == "root" {
        return nix::unistd::geteuid().is_root();
    }
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).any(|directory| Path::new(&directory).join(need).is_file())
}
