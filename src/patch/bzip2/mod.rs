//! A bzip2 decoder for patches, whose streams are mostly long runs of zeros.
//!
//! libbz2 and its ports spend most of their time on writing and summing those byte by byte.

mod bits;
mod block;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io::{self, Read};

use ::bzip2::bufread::BzDecoder;
use bits::Bits;

#[derive(Debug, PartialEq, Eq)]
pub struct Invalid;

type Result<T> = std::result::Result<T, Invalid>;

const BLOCK_MAGIC: [u32; 2] = [0x314159, 0x265359];

/// What to do beside decoding.
#[derive(Clone, Copy, Default)]
pub struct Options {
    /// For a caller that has a better check of the data.
    pub skips_sums: bool,
    /// The bytes of text that may be kept for [`Decoder::into_kept`].
    pub allowance: usize,
}

#[derive(Default)]
struct Block {
    text: Vec<u8>,
    /// The bit at which the next block starts.
    end: u64,
}

/// A stream's first blocks, with all the slow work done.
#[derive(Default)]
pub struct Kept(VecDeque<Block>);

impl Kept {
    pub fn bytes(&self) -> usize {
        self.0.iter().map(|block| block.text.capacity()).sum()
    }
}

/// Reads one stream as far as it is asked to. What follows the last block is never looked at.
pub struct Decoder<'a> {
    data: &'a [u8],
    options: Options,
    behind: Kept,
    current: Block,
    ahead: Kept,
    runs: Runs,
    /// How many bytes the runs have given.
    position: u64,
    /// Takes over at a randomised block, which only old Java and .NET encoders write.
    library: Option<BzDecoder<&'a [u8]>>,
}

impl<'a> Decoder<'a> {
    /// `kept` is empty, or from an earlier decoder of the same data.
    pub fn new(data: &'a [u8], options: Options, kept: Kept) -> Self {
        Self {
            data,
            options,
            behind: Kept::default(),
            current: Block::default(),
            ahead: kept,
            runs: Runs::default(),
            position: 0,
            library: None,
        }
    }

    pub fn read(&mut self, mut buffer: &mut [u8]) -> Result<()> {
        loop {
            if let Some(library) = &mut self.library {
                return library.read_exact(buffer).map_err(|_| Invalid);
            }
            let count = self.runs.expand(&self.current.text, buffer);
            self.position += count as u64;
            buffer = &mut buffer[count..];
            if buffer.is_empty() {
                return Ok(());
            }
            self.leave_block();
            self.current = match self.ahead.0.pop_front() {
                Some(block) => block,
                None => self.decode_next()?,
            };
        }
    }

    pub fn into_kept(mut self) -> Kept {
        self.leave_block();
        self.behind
    }

    fn leave_block(&mut self) {
        let (text, end) = (std::mem::take(&mut self.current.text), self.current.end);
        self.runs = Runs::default();
        // Once a block does not fit, none after it may be kept.
        let left = self.options.allowance.checked_sub(text.len());
        self.options.allowance = left.unwrap_or(0);
        if left.is_some() && !text.is_empty() {
            self.behind.0.push_back(Block { text, end });
        }
    }

    fn decode_next(&mut self) -> Result<Block> {
        let [b'B', b'Z', b'h', level @ b'1'..=b'9', ref blocks @ ..] = *self.data else {
            return Err(Invalid);
        };
        let mut bits = Bits::new(blocks, self.current.end);
        if [bits.take(24), bits.take(24)] != BLOCK_MAGIC {
            return Err(Invalid);
        }
        let sum = bits.take(16) << 16 | bits.take(16);
        if bits.flag() {
            let mut library = BzDecoder::new(self.data);
            io::copy(&mut library.by_ref().take(self.position), &mut io::sink())
                .map_err(|_| Invalid)?;
            self.library = Some(library);
            return Ok(Block::default());
        }
        let text = block::read(&mut bits, usize::from(level - b'0') * 100_000)?;
        if !self.options.skips_sums && checksum(&text) != sum {
            return Err(Invalid);
        }
        let end = bits.position;
        Ok(Block { text, end })
    }
}

/// How far a text has been expanded. After four equal bytes comes a count of further ones.
#[derive(Default)]
struct Runs {
    position: usize,
    /// The copies of `byte` that are still to be written.
    owed: usize,
    byte: u8,
}

impl Runs {
    /// Returns how much it wrote, which is less than the buffer holds only at the end of the text.
    fn expand(&mut self, text: &[u8], buffer: &mut [u8]) -> usize {
        let mut filled = 0;
        loop {
            let count = self.owed.min(buffer.len() - filled);
            buffer[filled..][..count].fill(self.byte);
            (filled, self.owed) = (filled + count, self.owed - count);
            if filled == buffer.len() {
                return filled;
            }
            let (read, written) = expand_quickly(&text[self.position..], &mut buffer[filled..]);
            (self.position, filled) = (self.position + read, filled + written);
            let taken;
            (self.byte, self.owed, taken) = match text[self.position..] {
                [] => return filled,
                [a, b, c, d, more, ..] if [a; 3] == [b, c, d] => (a, 4 + usize::from(more), 5),
                [byte, ..] => (byte, 1, 1),
            };
            self.position += taken;
        }
    }
}

/// Expands in whole words while there is room to overshoot. Returns the bytes read and written.
#[inline]
fn expand_quickly(text: &[u8], buffer: &mut [u8]) -> (usize, usize) {
    const LOW: u64 = u64::from_ne_bytes([0x7f; 8]);
    const ROOM: usize = 8 + 256 + 32;
    let (mut read, mut written) = (0, 0);
    while let Some(input) = text[read..].first_chunk::<16>()
        && let Some(output) = buffer[written..].first_chunk_mut::<ROOM>()
    {
        let word = |at: usize| u64::from_le_bytes(std::array::from_fn(|index| input[at + index]));
        let unequal = (word(0) ^ word(1)) | (word(0) ^ word(2)) | (word(0) ^ word(3));
        // The top bit of each byte that starts a run.
        let starts = !(((unequal & LOW) + LOW) | unequal | LOW);
        output[..8].copy_from_slice(&input[..8]);
        if starts == 0 {
            (read, written) = (read + 8, written + 8);
            continue;
        }
        let start = starts.trailing_zeros() as usize / 8;
        let (run, length) = ([input[start]; 32], 4 + usize::from(input[start + 4]));
        let (steps, _) = output[start..].as_chunks_mut();
        steps[0] = run;
        if length > 32 {
            steps[1..9].fill(run);
        }
        (read, written) = (read + start + 5, written + start + length);
    }
    (read, written)
}

/// bzip2's CRC is the usual one with every bit in reverse.
fn checksum(text: &[u8]) -> u32 {
    let (mut runs, mut hasher) = (Runs::default(), crc32fast::Hasher::new());
    let mut buffer = [0; 8192];
    loop {
        let count = runs.expand(text, &mut buffer);
        if count == 0 {
            return hasher.finalize().reverse_bits();
        }
        buffer[..count]
            .iter_mut()
            .for_each(|byte| *byte = byte.reverse_bits());
        hasher.update(&buffer[..count]);
    }
}
