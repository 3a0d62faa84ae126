//! Small tools that know nothing of Android or of devices.

pub mod compression;
pub mod digest;
pub mod memory;
pub mod parallel;
pub(crate) mod sorting;
pub mod text;
