//! BSDIFF40 and BSDF2.

use std::io::Read;

use super::{Error, Result, Sink, take};
use crate::support::compression::Brotli;

const STEP: usize = 64 << 10;

/// One of the three compressed streams. Its decoder is large, so it is made at the first read.
struct Stream<'a> {
    compression: u8,
    data: &'a [u8],
    decoder: Option<Box<dyn Read + 'a>>,
}

impl<'a> Stream<'a> {
    fn new(compression: u8, data: &'a [u8]) -> Result<Self> {
        if compression > 2 {
            return Err(Error::Damaged("it names an unknown compression"));
        }
        Ok(Self {
            compression,
            data,
            decoder: None,
        })
    }

    fn read(&mut self, buffer: &mut [u8]) -> Result<()> {
        let decoder = self.decoder.get_or_insert_with(|| match self.compression {
            0 => Box::new(self.data),
            1 => Box::new(bzip2::bufread::BzDecoder::new(self.data)),
            _ => Box::new(Brotli::new(self.data)),
        });
        let read = decoder.read_exact(buffer);
        read.map_err(|_| Error::Damaged("a compressed stream is invalid or cut short"))
    }
}

pub struct Patch<'a> {
    size: u64,
    control: Stream<'a>,
    differences: Stream<'a>,
    extra: Stream<'a>,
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
    pub fn parse(mut input: &'a [u8]) -> Result<Self> {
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
        Ok(Self {
            size,
            control: Stream::new(compression[0], section(control)?)?,
            differences: Stream::new(compression[1], section(differences)?)?,
            extra: Stream::new(compression[2], input)?,
        })
    }

    /// Refuses a patch whose result would have another size.
    pub fn expecting(self, expected: u64) -> Result<Self> {
        if self.size != expected {
            return Err(Error::WrongSize {
                expected,
                found: self.size,
            });
        }
        Ok(self)
    }

    pub fn apply(mut self, source: &[u8], sink: Sink<'_>) -> Result<()> {
        let mut buffer = vec![0; self.size.min(STEP as u64) as usize];
        let (mut left, mut position, mut idle_steps) = (self.size, 0i64, 0);
        while left > 0 {
            let mut step = [0; 24];
            self.control.read(&mut step)?;
            let step = &mut &step[..];
            let (changed, added, jump) = (length(step)?, length(step)?, number(step)?);
            let overrun = Error::Damaged("it runs past its stated size");
            left = left.checked_sub(changed + added).ok_or(overrun)?;
            // A few bytes of bzip2 can hold billions of steps that make nothing.
            idle_steps += u64::from(changed + added == 0);
            if idle_steps > self.size - left + 4096 {
                return Err(Error::Damaged("it makes no progress"));
            }
            for count in steps(changed) {
                self.differences.read(&mut buffer[..count])?;
                add_source(&mut buffer[..count], source, position);
                position = position.saturating_add(count as i64);
                sink(&buffer[..count])?;
            }
            for count in steps(added) {
                self.extra.read(&mut buffer[..count])?;
                sink(&buffer[..count])?;
            }
            position = position.saturating_add(jump);
        }
        Ok(())
    }
}

fn steps(total: u64) -> impl Iterator<Item = usize> {
    (0..total)
        .step_by(STEP)
        .map(move |done| (total - done).min(STEP as u64) as usize)
}

/// Source bytes outside the source count as zero.
fn add_source(differences: &mut [u8], source: &[u8], position: i64) {
    let distance = usize::try_from(position.unsigned_abs()).unwrap_or(usize::MAX);
    let (skipped, start) = if position < 0 {
        (distance, 0)
    } else {
        (0, distance)
    };
    let differences = differences.get_mut(skipped..).unwrap_or_default();
    for (difference, old) in differences
        .iter_mut()
        .zip(source.get(start..).unwrap_or_default())
    {
        *difference = difference.wrapping_add(*old);
    }
}
