//! What a generated OTA may count on in its updater.

use memchr::memmem;

use super::bsdiff::Format;

#[derive(Clone, Copy)]
pub struct Abilities {
    pub(super) patch_format: Format,
    /// Whether it compares what it wrote with what the partition then holds.
    pub(super) reads_back: bool,
}

impl Abilities {
    /// A custom updater may be any version of stock.
    pub fn of(updater: &[u8], is_custom: bool) -> Self {
        // One that cannot read a patch would find that out with the partition half written.
        let is_doubtful = is_custom && memmem::find(updater, b"BSDF2").is_none();
        Self {
            patch_format: if is_doubtful {
                Format::Bsdiff40
            } else {
                Format::Bsdf2
            },
            reads_back: !is_custom,
        }
    }
}
