//! Room in the cache, with this module's errors.

use std::path::PathBuf;

use super::{Error, Result};
pub use crate::android::cache::SAVED_COPY;
use crate::android::cache::{Need, Shortage};
use crate::device::System;

impl From<Shortage> for Error {
    fn from(Shortage { needed, available }: Shortage) -> Self {
        Self::NoRoom { needed, available }
    }
}

/// Checks that [`make_room`] can succeed, and returns the files that it may have to delete.
pub fn check_room(system: &dyn System, needed: u64, held: u64) -> Result<Vec<PathBuf>> {
    Need {
        bytes: needed,
        held,
    }
    .check(system)
}

/// Makes sure of `needed` bytes, of which the update's own state already holds `held`.
///
/// Deletes expendable files that nothing has open, but only as many as needed, and none in vain.
pub fn make_room(system: &dyn System, needed: u64, held: u64) -> Result<()> {
    Need {
        bytes: needed,
        held,
    }
    .meet(system)
}
