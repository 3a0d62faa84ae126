//! `edify run`, `edify extract` and `edify screen`, as their users meet them.
#![cfg(feature = "host")]

mod image;
mod screen;
#[path = "../support/mod.rs"]
mod support;
