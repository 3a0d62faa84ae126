//! Wrappings that an image must lose before a partition can hold it, told by its first bytes.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ImageForm {
    /// Android's sparse format, which fastboot expands.
    Sparse,
    Zstd,
    /// The frame format, or the legacy one that kernels and ramdisks use.
    Lz4,
    Gzip,
    Xz,
}

impl ImageForm {
    /// How many of an image's first bytes [`Self::of`] needs.
    pub(crate) const HEAD: usize = 8;

    /// None for a raw image, or for a form that is not known here.
    pub(crate) fn of(start: &[u8]) -> Option<Self> {
        Some(match start {
            [0x3a, 0xff, 0x26, 0xed, ..] => Self::Sparse,
            [0x28, 0xb5, 0x2f, 0xfd, ..] => Self::Zstd,
            // pzstd starts with a skippable frame of four bytes.
            [0x50, 0x2a, 0x4d, 0x18, 4, 0, 0, 0, ..] => Self::Zstd,
            [0x04, 0x22, 0x4d, 0x18, ..] | [0x02, 0x21, 0x4c, 0x18, ..] => Self::Lz4,
            // Deflate is the only method, and the top three flags are reserved.
            [0x1f, 0x8b, 8, 0..0x20, ..] => Self::Gzip,
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Self::Xz,
            _ => return None,
        })
    }
}

/// Reads well after "is".
impl fmt::Display for ImageForm {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Sparse => "a sparse image",
            Self::Zstd => "compressed with zstd",
            Self::Lz4 => "compressed with lz4",
            Self::Gzip => "compressed with gzip",
            Self::Xz => "compressed with xz",
        })
    }
}
