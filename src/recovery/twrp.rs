//! Telling TWRP and its forks from other recoveries.

use std::path::Path;

use crate::device::System;

const THEME_FOLDER: &str = "/twres";
const TWRP_UPDATER: &str = "updater";
const OTHER_UPDATERS: [&str; 2] = ["/tmp/update-binary", "/tmp/update_binary"];

/// Early versions lack the folder, and show only in the name that they give `program`.
/// A package's own wrapper may use that name too, but then the wrapper is there under another.
pub(crate) fn is_twrp(system: &dyn System, program: &Path) -> bool {
    let exists = |path| system.kind(path).is_some();
    exists(THEME_FOLDER)
        || program.ends_with(TWRP_UPDATER) && !OTHER_UPDATERS.into_iter().any(exists)
}
