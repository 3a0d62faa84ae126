//! Properties, labels and the built-in ext4, each checked against tools from elsewhere.

mod ext4;
mod fixture;
mod labels;
mod properties;
mod reboot;
#[path = "../support/mod.rs"]
mod support;
