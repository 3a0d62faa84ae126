//! BSDIFF40 and BSDF2.

use std::io::Read;

use super::bzip2::{self, Options};
use super::{Error, Result, Sink, take};
use crate::support::compression::Brotli;

const STEP: usize = 64 << 10;

/// One of the three compressed streams.
enum Stream<'a> {
    Plain(&'a [u8]),
    Bzip2(bzip2::Decoder<'a>),
    /// Its decoder is large, so it is made at the first read.
    Brotli(&'a [u8], Option<Brotli<&'a [u8]>>),
}

impl<'a> Stream<'a> {
    fn new(compression: u8, data: &'a [u8], options: Options, kept: bzip2::Kept) -> Result<Self> {
        match compression {
            0 => Ok(Self::Plain(data)),
            1 => Ok(Self::Bzip2(bzip2::Decoder::new(data, options, kept))),
            2 => Ok(Self::Brotli(data, None)),
            _ => Err(Error::Damaged("it names an unknown compression")),
        }
    }

    fn read(&mut self, buffer: &mut [u8]) -> Result<()> {
        let is_read = match self {
            Self::Plain(data) => data.read_exact(buffer).is_ok(),
            Self::Bzip2(decoder) => decoder.read(buffer).is_ok(),
            Self::Brotli(data, decoder) => {
                let decoder = decoder.get_or_insert_with(|| Brotli::new(data));
                decoder.read_exact(buffer).is_ok()
            }
        };
        is_read.then_some(()).ok_or(Error::Damaged(
            "a compressed stream is invalid or cut short",
        ))
    }

    fn into_kept(self) -> bzip2::Kept {
        match self {
            Self::Bzip2(decoder) => decoder.into_kept(),
            _ => bzip2::Kept::default(),
        }
    }
}

/// What one application of a patch leaves to speed up the next.
#[derive(Default)]
pub(crate) struct Kept([bzip2::Kept; 3]);

impl Kept {
    pub fn bytes(&self) -> usize {
        self.0.iter().map(bzip2::Kept::bytes).sum()
    }
}

/// What a patch is applied to.
pub(crate) trait Source {
    type Error: From<Error>;

    /// Some of the bytes from `offset` on. There are none only past the end.
    fn at(&mut self, offset: u64) -> std::result::Result<&[u8], Self::Error>;
}

impl Source for &[u8] {
    type Error = Error;

    fn at(&mut self, offset: u64) -> Result<&[u8]> {
        let offset = usize::try_from(offset).unwrap_or(usize::MAX);
        Ok(self.get(offset..).unwrap_or_default())
    }
}

pub(crate) struct Patch<'a> {
    size: u64,
    control: Stream<'a>,
    differences: Stream<'a>,
    extra: Stream<'a>,
    /// The bytes that the steps so far make, and how many of those steps made nothing.
    planned: u64,
    idle_steps: u64,
    /// What is left of the current step.
    changed: u64,
    added: u64,
    jump: i64,
    /// In the source.
    position: i64,
}

/// Numbers are a sign bit and a magnitude.
fn number(input: &mut &[u8]) -> Result<i64> {
    let bits = i64::from_le_bytes(take(input)?);
    Ok(if bits < 0 { -(bits & i64::MAX) } else { bits })
}

fn length(input: &mut &[u8]) -> Result<u64> {
    u64::try_from(number(input)?).map_err(|_| Error::Damaged("a length is negative"))
}

impl<'a> Patch<'a> {
    /// Unrelated bytes may follow the patch.
    pub(super) fn parse(mut input: &'a [u8], options: Options, kept: Kept) -> Result<Self> {
        let compression = match take::<8>(&mut input).map_err(|_| Error::UnknownFormat)? {
            magic if magic == *b"BSDIFF40" => [1; 3],
            [b'B', b'S', b'D', b'F', b'2', compression @ ..] => compression,
            _ => return Err(Error::UnknownFormat),
        };
        let (control, differences) = (length(&mut input)?, length(&mut input)?);
        let size = length(&mut input)?;
        let mut section = |length: u64| {
            let section = usize::try_from(length)
                .ok()
                .and_then(|length| input.split_off(..length));
            section.ok_or(Error::Damaged("it is shorter than its header states"))
        };
        let Kept([first, second, third]) = kept;
        // The differences are nearly all of most patches.
        let share = |eighths| Options {
            allowance: options.allowance / 8 * eighths,
            ..options
        };
        Ok(Self {
            size,
            control: Stream::new(compression[0], section(control)?, share(1), first)?,
            differences: Stream::new(compression[1], section(differences)?, share(6), second)?,
            extra: Stream::new(compression[2], input, share(1), third)?,
            planned: 0,
            idle_steps: 0,
            changed: 0,
            added: 0,
            jump: 0,
            position: 0,
        })
    }

    /// For a result of `size` bytes that the caller reads in pieces, and checks by its hash.
    ///
    /// Up to `allowance` bytes are held for [`Self::into_kept`].
    pub fn unchecked(input: &'a [u8], size: u64, allowance: usize, kept: Kept) -> Result<Self> {
        let options = Options {
            skips_sums: true,
            allowance,
        };
        Self::parse(input, options, kept)?.expecting(size)
    }

    pub fn into_kept(self) -> Kept {
        Kept([self.control, self.differences, self.extra].map(Stream::into_kept))
    }

    /// Refuses a patch whose result would have another size.
    pub(super) fn expecting(self, expected: u64) -> Result<Self> {
        if self.size != expected {
            return Err(Error::WrongSize {
                expected,
                found: self.size,
            });
        }
        Ok(self)
    }

    pub(super) fn apply(mut self, mut source: &[u8], sink: Sink<'_>) -> Result<()> {
        let mut buffer = vec![0; self.size.min(STEP as u64) as usize];
        for done in (0..self.size).step_by(STEP) {
            let piece = &mut buffer[..(self.size - done).min(STEP as u64) as usize];
            self.read(piece, &mut source)?;
            sink(piece)?;
        }
        Ok(())
    }

    /// Fills the buffer with the next bytes of the result.
    pub fn read<S: Source>(
        &mut self,
        mut buffer: &mut [u8],
        source: &mut S,
    ) -> std::result::Result<(), S::Error> {
        while !buffer.is_empty() {
            if self.changed > 0 {
                let part = part_of(&mut buffer, &mut self.changed);
                self.differences.read(part)?;
                add_source(part, source, self.position)?;
                self.position = self.position.saturating_add(part.len() as i64);
            } else if self.added > 0 {
                self.extra.read(part_of(&mut buffer, &mut self.added))?;
            } else {
                self.begin_step()?;
            }
        }
        Ok(())
    }

    fn begin_step(&mut self) -> Result<()> {
        self.position = self.position.saturating_add(self.jump);
        let mut step = [0; 24];
        self.control.read(&mut step)?;
        let step = &mut &step[..];
        (self.changed, self.added, self.jump) = (length(step)?, length(step)?, number(step)?);
        let made = self.changed + self.added;
        if made > self.size - self.planned {
            return Err(Error::Damaged("it runs past its stated size"));
        }
        self.planned += made;
        // A few bytes of bzip2 can hold billions of steps that make nothing.
        self.idle_steps += u64::from(made == 0);
        if self.idle_steps > self.planned + 4096 {
            return Err(Error::Damaged("it makes no progress"));
        }
        Ok(())
    }
}

/// Takes as much of the buffer as is `left` to make, up to what stays in the CPU's cache.
fn part_of<'b>(buffer: &mut &'b mut [u8], left: &mut u64) -> &'b mut [u8] {
    let count = (*left).min(buffer.len().min(STEP) as u64);
    *left -= count;
    buffer.split_off_mut(..count as usize).unwrap_or_default()
}

/// Source bytes outside the source count as zero.
fn add_source<S: Source>(
    differences: &mut [u8],
    source: &mut S,
    position: i64,
) -> std::result::Result<(), S::Error> {
    let before = usize::try_from(position.min(0).unsigned_abs()).unwrap_or(usize::MAX);
    let mut rest = differences.get_mut(before..).unwrap_or_default();
    let mut offset = position.max(0) as u64;
    while !rest.is_empty() {
        let old = source.at(offset)?;
        if old.is_empty() {
            break;
        }
        let part;
        (part, rest) = rest.split_at_mut(old.len().min(rest.len()));
        add_bytes(part, old);
        offset += part.len() as u64;
    }
    Ok(())
}

fn add_bytes(mut sums: &mut [u8], mut added: &[u8]) {
    // Without vectors, a word at a time is the next best thing.
    if cfg!(target_arch = "arm") {
        const LOW: u32 = 0x7f7f_7f7f;
        let words;
        (words, sums) = sums.as_chunks_mut();
        for (word, &other) in words.iter_mut().zip(added.as_chunks().0) {
            let (left, right) = (u32::from_ne_bytes(*word), u32::from_ne_bytes(other));
            *word = (((left & LOW) + (right & LOW)) ^ ((left ^ right) & !LOW)).to_ne_bytes();
        }
        added = &added[size_of_val(words)..];
    }
    for (sum, other) in sums.iter_mut().zip(added) {
        *sum = sum.wrapping_add(*other);
    }
}
