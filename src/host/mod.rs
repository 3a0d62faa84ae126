//! The commands of `edify`, the PC tool. Nothing here enters `update-binary`.

pub mod check;
mod choices;
pub mod cli;
pub mod extract;
pub mod image;
mod input;
mod json;
pub mod pack;
pub mod run;
pub mod screen;
mod show;
pub mod simulation;
mod steps;
mod temporary;
pub mod terminal;
mod vendor_names;
