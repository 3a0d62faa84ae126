//! What interrupted updates of either kind, block or whole image, keep in the cache.

use std::path::Path;

use crate::blocks;
use crate::device::{self, System};
use crate::images::SAVED_COPY;

/// Resume state counts as room: it is gone before anything else needs the cache.
pub(crate) fn resume_state_bytes(system: &dyn System) -> device::Result<u64> {
    let saved_copy = system.metadata(Path::new(SAVED_COPY));
    Ok(saved_copy.map_or(0, |found| found.room()) + blocks::state_bytes(system)?)
}
