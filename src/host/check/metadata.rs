//! The metadata that recovery reads before it starts the updater.

use super::report::{Diagnostic, Severity};
use super::stock::{Version, since};
use crate::package::METADATA_ENTRY;

/// For a package that has none.
pub fn absence(stock: Option<Version>) -> Option<Diagnostic> {
    let version = stock.filter(|version| version.is_in(since(100)))?;
    let text = format!(
        "AOSP's recovery of {version} refuses a package without {METADATA_ENTRY}\n\
         `edify pack` adds it. LineageOS's recovery and TWRP need none."
    );
    // That of Android 10 was seen to. For later ones there is only their source.
    let severity = if version.is_in(since(110)) {
        Severity::Warning
    } else {
        Severity::Error
    };
    Some(Diagnostic::new(severity, "stock", text))
}
