//! The commands of `edify`, the PC tool. Nothing here enters `update-binary`.

pub mod cli;
pub mod image;
pub mod screen;
pub mod terminal;
