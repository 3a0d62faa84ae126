//! An `update-binary` for Android recovery, as a library.

pub mod android;
pub mod blocks;
pub mod builtins;
pub mod compression;
pub mod device;
pub mod digest;
pub mod hash_tree;
#[cfg(feature = "host")]
pub mod host;
pub mod images;
pub mod install;
pub mod memory;
pub mod package;
pub mod parallel;
pub mod patch;
pub mod recovery;
pub mod script;
pub mod session;
pub mod text;
pub mod write_behind;

/// The version, commit and target of this build.
pub const BUILD: &str = env!("EDIFY_BUILD");
