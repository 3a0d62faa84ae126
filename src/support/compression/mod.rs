//! Streaming decoders for the formats that packages use beside deflate.

pub(crate) mod index;
pub(crate) mod piece;
pub(crate) mod pieces;
mod state;

use std::io::{self, BufRead, Read};

use brotli_decompressor::{BrotliDecompressStream, BrotliResult};

/// The most memory that an xz stream may ask for. `xz -9` needs 65 MiB.
const XZ_MEMORY_KIB: u32 = 130 << 10;

/// Decodes an entry as the end of its name says: `.br`, `.xz`, or not at all.
pub fn by_name<'a>(name: &[u8], input: impl Read + Send + 'a) -> Box<dyn Read + Send + 'a> {
    let buffered = |input| io::BufReader::with_capacity(256 << 10, input);
    if name.ends_with(b".br") {
        Box::new(Brotli::new(buffered(input)))
    } else if name.ends_with(b".xz") {
        Box::new(lzma_rust2::XzReader::new_mem_limit(
            buffered(input),
            true,
            XZ_MEMORY_KIB,
        ))
    } else {
        Box::new(input)
    }
}

/// Whether [`by_name`] would decode this entry.
pub fn is_encoded(name: &[u8]) -> bool {
    name.ends_with(b".br") || name.ends_with(b".xz")
}

/// A brotli decoder that stops at its stream's end, and refuses windows above the standard 16 MiB.
pub struct Brotli<R> {
    input: R,
    state: Box<state::State>,
    is_finished: bool,
}

impl<R: BufRead> Brotli<R> {
    pub fn new(input: R) -> Self {
        Self {
            input,
            state: state::new(Default::default()),
            is_finished: false,
        }
    }
}

impl<R: BufRead> Read for Brotli<R> {
    fn read(&mut self, output: &mut [u8]) -> io::Result<usize> {
        let mut written = 0;
        while written == 0 && !output.is_empty() && !self.is_finished {
            let input = self.input.fill_buf()?;
            let (is_exhausted, mut read) = (input.is_empty(), 0);
            let result = BrotliDecompressStream(
                &mut input.len(),
                &mut read,
                input,
                &mut output.len(),
                &mut written,
                output,
                &mut 0,
                &mut self.state,
            );
            self.input.consume(read);
            let invalid = |problem| Err(io::Error::new(io::ErrorKind::InvalidData, problem));
            match result {
                BrotliResult::ResultSuccess => self.is_finished = true,
                BrotliResult::ResultFailure => return invalid("its brotli data is damaged"),
                BrotliResult::NeedsMoreInput if is_exhausted && written == 0 => {
                    return invalid("its brotli data is cut short");
                }
                BrotliResult::NeedsMoreInput | BrotliResult::NeedsMoreOutput => {}
            }
        }
        Ok(written)
    }
}
