//! How an install is to be run.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use super::Record;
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
    /// With one, there is no log, and the screen does not sum up the ignored failures.
    pub(crate) record: Option<Arc<Mutex<Record>>>,
    /// Whether to judge the whole script before its first change. Only tests of that turn it off.
    pub plans_ahead: bool,
}

impl Options {
    /// A first attempt that uses what the machine has.
    pub fn new(system: &dyn System, package: impl Into<PathBuf>) -> Self {
        Self {
            package: package.into(),
            is_retry: false,
            resources: Resources::detect(system),
            tuning: Tuning::default(),
            record: None,
            plans_ahead: true,
        }
    }

    /// Whether a message may point to recovery's log.
    pub(crate) fn has_log(&self) -> bool {
        self.record.is_none()
    }
}
