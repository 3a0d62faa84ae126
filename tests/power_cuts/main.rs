//! Power cuts, killed processes and failing hardware, on a model of the device.

mod blocks;
mod faults;
mod images;
#[path = "../support/mod.rs"]
mod support;
mod trial;
