//! An `update-binary` for Android recovery, as a library.

pub mod android;
pub mod device;
pub mod hash_tree;
pub mod text;

/// The version, commit and target of this build.
pub const BUILD: &str = env!("EDIFY_BUILD");
