//! Estimates of what a patch's parts cost once compressed, in tenths of a bit.
//!
//! They were fitted to two builds of real programs. A byte that equals its old one is free.

use super::finder::{Table, common_length};

pub type Price = u64;

/// A command that goes to another shift, and one that goes back to a recent one.
pub const NEW_SHIFT: Price = 560;
pub const FORMER_SHIFT: Price = 480;
/// Giving a command some plain bytes too.
pub const LEAVING: Price = 60;

const PLAIN: Price = 48;
const PLAIN_REPEAT: Price = 20;
/// A difference after equal bytes, and one that follows another.
const FIRST: Price = 110;
const NEXT: Price = 80;
/// The same, for a value that was seen lately.
const FIRST_KNOWN: Price = 55;
const NEXT_KNOWN: Price = 25;
/// A value that was seen lately after a gap of the same length, as in a table of moved pointers.
const ECHO: Price = 10;

/// A difference of which nothing more is known.
pub fn difference(follows_another: bool) -> Price {
    if follows_another { NEXT } else { FIRST }
}

/// The latest differences at one shift.
#[derive(Clone, Copy, Default)]
pub struct Differences {
    values: u64,
    gaps: u64,
    end: usize,
}

impl Differences {
    pub fn add(&mut self, at: usize, value: u8) -> Price {
        let gap = (at - self.end).min(255) as u8;
        let spread = |byte| u64::from_ne_bytes([byte; 8]);
        let has_zero = |bytes: u64| bytes.wrapping_sub(spread(1)) & !bytes & spread(0x80) != 0;
        let (values, gaps) = (self.values ^ spread(value), self.gaps ^ spread(gap));
        *self = Self {
            values: self.values << 8 | u64::from(value),
            gaps: self.gaps << 8 | u64::from(gap),
            end: at + 1,
        };
        match gap {
            _ if has_zero(values | gaps) => ECHO,
            0 if has_zero(values) => NEXT_KNOWN,
            _ if has_zero(values) => FIRST_KNOWN,
            _ => difference(gap == 0),
        }
    }
}

/// The bytes that were sent as they are.
pub struct PlainBytes {
    seen: Table<8>,
    repeat_end: usize,
}

impl PlainBytes {
    pub fn new(size: usize) -> Self {
        Self {
            seen: Table::with_slots((size / 4).min(1 << 16)),
            repeat_end: 0,
        }
    }

    pub fn add(&mut self, new: &[u8], at: usize) {
        if at >= self.repeat_end {
            let wanted = &new[at..new.len().min(at + 64)];
            if let Some(earlier) = self.seen.find(new, wanted).filter(|&earlier| earlier < at) {
                self.repeat_end = at + common_length(wanted, &new[earlier..]);
            }
            self.seen.add(new, at);
        }
    }

    pub fn price(&self, at: usize) -> Price {
        if at < self.repeat_end {
            PLAIN_REPEAT
        } else {
            PLAIN
        }
    }
}
