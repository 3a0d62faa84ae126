//! Decodes a piece of a brotli stream alone, and proves that it means the same inside the stream.
//!
//! Between two metablocks a decoder remembers four things, and a piece must depend on none:
//!
//! - The last two bytes choose the next literal's code. A piece starts with two plain bytes.
//! - The last four distances can be repeated. They start as values that no copy can use.
//! - A distance beyond the output so far names a word of the static dictionary, where the stream
//!   would give another word or earlier output. The dictionary is replaced by an empty one.
//! - Its place within a byte. A piece ends where a metablock and a byte end, and not the stream.

use brotli_decompressor::{BrotliDecompressStream, BrotliResult, SliceWrapper};

use super::index::{TRAILER, header};
use super::state::{self, Memory, State};

/// The header of an uncompressed metablock of two bytes.
const TWO_PLAIN_BYTES: [u8; 3] = [0x08, 0x00, 0x08];
/// Above every valid distance, even after the 3 that a code may add or take.
const NO_DISTANCE: i32 = i32::MAX - 8;
/// A shared dictionary (RFC 9841) with no prefix, and one word list that has no words of any length.
static NO_WORDS: [u8; 37] = {
    let mut bytes = [0; 37];
    let (magic, word_lists, dictionaries) = (0, 3, 33);
    (bytes[magic], bytes[word_lists], bytes[dictionaries]) = (0x91, 1, 1);
    bytes
};

/// A buffer that serves one piece after another: fresh ones would each cost page faults.
#[derive(Default)]
pub struct Piece {
    /// The decoder's own window, which a piece never fills, so that it needs no other output.
    window: Memory,
    size: usize,
}

/// None unless all of `input` was taken.
fn feed(state: &mut State, input: &[u8]) -> Option<BrotliResult> {
    let mut left = input.len();
    let (read, room, written, total) = (&mut 0, &mut 0, &mut 0, &mut 0);
    let result =
        BrotliDecompressStream(&mut left, read, input, room, written, &mut [], total, state);
    (left == 0).then_some(result)
}

impl Piece {
    /// None if it is damaged, too large, or might decode to something else inside its stream.
    ///
    /// The compressed bytes may come in parts, of which the first has at least three.
    pub fn decode(mut self, parts: &[Vec<u8>], window_bits: u8) -> Option<Self> {
        let mut state = state::new(self.window);
        state.dist_rb = [NO_DISTANCE; 4];
        let wants_more = |result| matches!(result, Some(BrotliResult::NeedsMoreInput));
        let is_decoded = parts.first()?.starts_with(&TWO_PLAIN_BYTES)
            && state.set_initial_ring_buffer_size(u32::MAX)
            && state.attach_serialized_dictionary_borrowed(&NO_WORDS)
            && wants_more(feed(&mut state, &header(window_bits)))
            && parts.iter().all(|part| wants_more(feed(&mut state, part)))
            && state.is_last_metablock == 0;
        let size = state.pos;
        // This byte can begin and end a last metablock only if it is read from its first bit.
        let is_whole = is_decoded
            && feed(&mut state, &[TRAILER]).is_some()
            && state.BrotliStateIsStreamEnd()
            && state.pos == size;
        self.window = std::mem::take(&mut state.ringbuffer);
        self.size = size as usize;
        is_whole.then_some(self)
    }

    pub fn decoded(&self) -> &[u8] {
        &self.window.slice()[..self.size]
    }
}
