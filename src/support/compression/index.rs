//! The index of a brotli stream that was joined from independent pieces. docs/protocol.md has the format.

use std::fmt;

/// What the index's name adds to that of its stream.
pub const ENDING: &str = ".index";
/// A terabyte in pieces of 4 MiB needs half of this.
pub const MAX_SIZE: u64 = 4 << 20;
/// An empty last metablock, which follows the last piece.
pub const TRAILER: u8 = 0b11;

const FIRST_LINE: &str = "brotli-index 1";

#[derive(Debug, PartialEq, Eq)]
pub struct Index {
    /// The CRC-32 of the whole stream.
    pub crc: u32,
    /// From 18 to 24. Each piece decodes to less than one window.
    pub window_bits: u8,
    /// The compressed bytes in each piece.
    pub lengths: Vec<u32>,
}

/// The start of a stream: its window, and an empty metadata block that fills up the byte.
pub fn header(window_bits: u8) -> [u8; 2] {
    [0b0110_0001 | (window_bits - 17) << 1, 0]
}

impl Index {
    /// None if it is damaged, or of another version.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut lines = str::from_utf8(text).ok()?.lines();
        lines.next().filter(|line| *line == FIRST_LINE)?;
        let crc = u32::from_str_radix(lines.next()?.strip_prefix("crc ")?, 16).ok()?;
        let window_bits = lines.next()?.strip_prefix("window ")?.parse().ok();
        let window_bits = window_bits.filter(|bits| (18..=24).contains(bits))?;
        // Data that does not compress grows a little.
        let is_possible = |length: &u32| (1..=2u32 << window_bits).contains(length);
        let lengths = lines.map(|line| line.parse().ok().filter(is_possible));
        Some(Self {
            crc,
            window_bits,
            lengths: lengths.collect::<Option<_>>()?,
        })
    }

    /// The bytes in the stream that it describes.
    pub fn stream_size(&self) -> u64 {
        let pieces: u64 = self.lengths.iter().copied().map(u64::from).sum();
        header(self.window_bits).len() as u64 + pieces + 1
    }
}

impl fmt::Display for Index {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (crc, bits) = (self.crc, self.window_bits);
        writeln!(out, "{FIRST_LINE}\ncrc {crc:08x}\nwindow {bits}")?;
        let mut lengths = self.lengths.iter();
        lengths.try_for_each(|length| writeln!(out, "{length}"))
    }
}
