//! How an install is to be run.

use std::path::PathBuf;

use crate::blocks::Tuning;
use crate::device::System;
use crate::support::parallel::Resources;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// A zip, or `@` and a block map.
    pub package: PathBuf,
    pub is_retry: bool,
    pub resources: Resources,
    pub tuning: Tuning,
}

impl Options {
    /// A first attempt that uses what the machine has.
    pub fn new(system: &dyn System, package: impl Into<PathBuf>) -> Self {
        Self {
            package: package.into(),
            is_retry: false,
            resources: Resources::detect(system),
            tuning: Tuning::default(),
        }
    }
}
