//! `edify run`, `edify extract` and `edify screen`, as their users meet them.
#![cfg(feature = "host")]

mod containment;
mod desk;
mod extract;
mod first_try;
mod forms;
mod image;
mod inputs;
mod otas;
mod run;
mod screen;
#[path = "../support/mod.rs"]
mod support;
