//! bzip2's bits, and its Huffman codes.

use super::{Invalid, Result};

/// Reads from the highest bit down. Past the end it gives zeros, which [`Bits::check`] notices.
#[derive(Clone, Copy)]
pub struct Bits<'a> {
    data: &'a [u8],
    pub position: u64,
}

impl<'a> Bits<'a> {
    pub fn new(data: &'a [u8], position: u64) -> Self {
        Self { data, position }
    }

    /// The next 25 bits or more, at the top.
    #[inline]
    fn peek(&self) -> u32 {
        let rest = self
            .data
            .get((self.position / 8) as usize..)
            .unwrap_or_default();
        let bytes = match rest.first_chunk() {
            Some(&bytes) => bytes,
            None => std::array::from_fn(|at| rest.get(at).copied().unwrap_or(0)),
        };
        u32::from_be_bytes(bytes) << (self.position % 8)
    }

    /// From 1 to 24 bits.
    pub fn take(&mut self, count: u32) -> u32 {
        let value = self.peek() >> (32 - count);
        self.position += u64::from(count);
        value
    }

    pub fn flag(&mut self) -> bool {
        self.take(1) == 1
    }

    pub fn check(&self) -> Result<()> {
        (self.position <= self.data.len() as u64 * 8)
            .then_some(())
            .ok_or(Invalid)
    }
}

const LONGEST: u32 = 20;
/// Codes up to this long take one look-up.
const QUICK: u32 = 10;
const MOST_SYMBOLS: usize = 258;

pub struct Code {
    /// By the next bits: a symbol times 16 plus its length, or 0 for a longer code.
    quick: [u16; 1 << QUICK],
    /// By length: where its codes end among all numbers of [`LONGEST`] bits, and in `symbols`.
    ends: [(u32, u16); LONGEST as usize + 1],
    /// In the order of their codes.
    symbols: [u16; MOST_SYMBOLS],
}

impl Code {
    pub fn read(bits: &mut Bits<'_>, symbols: usize) -> Result<Self> {
        let (mut lengths, mut length) = (Vec::with_capacity(symbols), bits.take(5));
        while lengths.len() < symbols {
            if !(1..=LONGEST).contains(&length) {
                return Err(Invalid);
            } else if bits.flag() {
                length = length + 1 - 2 * bits.take(1);
            } else {
                lengths.push(length as u8);
            }
        }
        Self::of_lengths(&lengths)
    }

    fn of_lengths(lengths: &[u8]) -> Result<Self> {
        let mut code = Self {
            quick: [0; _],
            ends: [(0, 0); _],
            symbols: [0; _],
        };
        let mut counts = [0u16; LONGEST as usize + 1];
        lengths
            .iter()
            .for_each(|&length| counts[length as usize] += 1);
        for (length, &count) in counts.iter().enumerate().skip(1) {
            let (number, index) = code.ends[length - 1];
            let room = u32::from(count) << (LONGEST - length as u32);
            code.ends[length] = (number + room, index + count);
        }
        if code.ends[LONGEST as usize].0 > 1 << LONGEST {
            return Err(Invalid);
        }
        // The codes of each length start where the shorter ones end.
        let mut starts = code.ends;
        for (symbol, &length) in (0..).zip(lengths) {
            let (number, index) = &mut starts[length as usize - 1];
            code.symbols[*index as usize] = symbol;
            if let Some(spare) = QUICK.checked_sub(length.into()) {
                let first = (*number >> (LONGEST - QUICK)) as usize;
                code.quick[first..][..1 << spare].fill(symbol << 4 | u16::from(length));
            }
            *number += 1 << (LONGEST - u32::from(length));
            *index += 1;
        }
        Ok(code)
    }

    #[inline]
    pub fn next(&self, bits: &mut Bits<'_>) -> Result<usize> {
        let ahead = bits.peek();
        let (symbol, length) = match self.quick[(ahead >> (32 - QUICK)) as usize] {
            0 => self.long(ahead >> (32 - LONGEST))?,
            entry => (entry >> 4, u32::from(entry & 15)),
        };
        bits.position += u64::from(length);
        Ok(symbol.into())
    }

    fn long(&self, ahead: u32) -> Result<(u16, u32)> {
        let length = (QUICK + 1..=LONGEST).find(|&length| ahead < self.ends[length as usize].0);
        let length = length.ok_or(Invalid)?;
        let (number, index) = self.ends[length as usize - 1];
        let index = u32::from(index) + ((ahead - number) >> (LONGEST - length));
        Ok((self.symbols[index as usize], length))
    }
}
