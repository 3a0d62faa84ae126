//! An `update-binary` for Android recovery, as a library.

pub mod android;
pub mod blocks;
pub mod compression;
pub mod device;
pub mod digest;
pub mod hash_tree;
pub mod memory;
pub mod package;
pub mod parallel;
pub mod patch;
pub mod recovery;
pub mod script;
pub mod text;

/// The version, commit and target of this build.
pub const BUILD: &str = env!("EDIFY_BUILD");
