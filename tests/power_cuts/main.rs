//! Power cuts, killed processes and failing hardware, on a model of the device.

mod blocks;
mod faults;
mod histories;
mod images;
mod stock;
#[path = "../support/mod.rs"]
mod support;
mod trial;
