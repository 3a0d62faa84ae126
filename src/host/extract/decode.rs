//! Streaming decoders for what images come compressed in. One that is cut short is an error.

use std::io::{self, BufRead, BufReader, Read};

use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use crate::android::image_form::ImageForm;
use crate::support::compression;

pub type Stream<'a> = Box<dyn Read + Send + 'a>;

/// What `zstd --long=31` needs, which is the most that the format's own tool allows.
const MAX_ZSTD_WINDOW: u64 = 2 << 30;
const LZ4_LEGACY_MARK: &[u8] = b"\x02\x21\x4c\x18";

/// A sparse image is left as it is, since it is read by position.
pub fn decompressed<'a>(form: ImageForm, start: &[u8], input: Stream<'a>) -> Stream<'a> {
    let buffered = |input| BufReader::with_capacity(256 << 10, input);
    match form {
        ImageForm::Sparse => input,
        ImageForm::Xz => compression::by_name(b".xz", input),
        ImageForm::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(buffered(input))),
        // That format has no end mark.
        ImageForm::Lz4 if start.starts_with(LZ4_LEGACY_MARK) => {
            Box::new(lz4_flex::frame::FrameDecoder::new(buffered(input)))
        }
        ImageForm::Lz4 => Box::new(Lz4 {
            frames: lz4_flex::frame::FrameDecoder::new(Endless(buffered(input))),
            is_finished: false,
        }),
        ImageForm::Zstd => {
            let mut frame = FrameDecoder::new();
            frame.set_max_window_size(MAX_ZSTD_WINDOW);
            Box::new(Zstd {
                input: buffered(input),
                frame,
                is_in_frame: false,
            })
        }
    }
}

fn invalid(problem: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, problem)
}

/// Fails at its end, which the lz4 decoder would otherwise take for a frame's.
struct Endless<R>(R);

impl<R: Read> Read for Endless<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.0.read(buffer)? {
            0 if !buffer.is_empty() => Err(invalid("its lz4 data is cut short")),
            count => Ok(count),
        }
    }
}

/// Goes on from frame to frame.
struct Lz4<R: Read> {
    frames: lz4_flex::frame::FrameDecoder<Endless<R>>,
    is_finished: bool,
}

impl<R: BufRead> Read for Lz4<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !self.is_finished && !buffer.is_empty() {
            match self.frames.read(buffer)? {
                0 => self.is_finished = self.frames.get_mut().0.fill_buf()?.is_empty(),
                count => return Ok(count),
            }
        }
        Ok(0)
    }
}

/// Goes on from frame to frame, and compares their checksums.
struct Zstd<R> {
    input: R,
    frame: FrameDecoder,
    is_in_frame: bool,
}

impl<R: BufRead> Zstd<R> {
    fn advance(&mut self) -> io::Result<()> {
        let damaged = || invalid("its zstd data is damaged or cut short");
        if !self.is_in_frame {
            return match self.frame.reset(&mut self.input) {
                Ok(()) => {
                    self.is_in_frame = true;
                    Ok(())
                }
                Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                    length,
                    ..
                })) => {
                    let skipped = io::copy(
                        &mut self.input.by_ref().take(length.into()),
                        &mut io::sink(),
                    )?;
                    (skipped == u64::from(length))
                        .then_some(())
                        .ok_or_else(damaged)
                }
                Err(_) => Err(damaged()),
            };
        }
        if !self.frame.is_finished() {
            let decoded = self
                .frame
                .decode_blocks(&mut self.input, BlockDecodingStrategy::UptoBlocks(1));
            return decoded.map(drop).map_err(|_| damaged());
        }
        self.is_in_frame = false;
        match self.frame.get_checksum_from_data() {
            stated @ Some(_) if stated != self.frame.get_calculated_checksum() => Err(damaged()),
            _ => Ok(()),
        }
    }
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.frame.can_collect() == 0 {
            if !self.is_in_frame && self.input.fill_buf()?.is_empty() {
                return Ok(0);
            }
            self.advance()?;
        }
        self.frame.read(buffer)
    }
}
