//! The commands of `edify`, the PC tool. Nothing here enters `update-binary`.
pub mod image;
