//! The commands of `edify`, the PC tool. Nothing here enters `update-binary`.

pub mod check;
pub mod cli;
pub mod image;
pub mod pack;
pub mod screen;
pub mod terminal;
