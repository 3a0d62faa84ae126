//! An `update-binary` for Android recovery, as a library.

pub mod android;
pub mod blocks;
pub mod builtins;
pub mod device;
#[cfg(feature = "host")]
pub mod host;
pub mod images;
pub mod install;
pub mod package;
pub mod patch;
// Some of it only the PC tool reads.
#[cfg_attr(not(feature = "host"), allow(dead_code))]
mod plan;
pub mod recovery;
mod released;
pub mod script;
pub mod session;
pub mod support;

#[doc(hidden)]
pub use released::*;

/// The version, commit and target of this build.
pub const BUILD: &str = env!("EDIFY_BUILD");
