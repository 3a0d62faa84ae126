//! Binary patches, from bytes to bytes: BSDIFF40, BSDF2 and IMGDIFF2.

mod bsdiff;
mod bzip2;
mod imgdiff;
mod zlib;

pub(crate) use bsdiff::{Kept, Patch as Bsdiff, Source};
pub use zlib::{Deflater, Settings};

use crate::support::digest::{Hasher, Sha1};
use crate::support::memory::{self, OutOfMemory};
use bzip2::Options;

/// The most bytes in a patch, in its source, in its result, or in one of their chunks once inflated.
pub const MAX_SIZE: u64 = 1 << 30;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the patch is not BSDIFF40, BSDF2 or IMGDIFF2")]
    UnknownFormat,
    #[error("the patch is damaged: {0}")]
    Damaged(&'static str),
    #[error("the patch makes {found} bytes, not {expected}")]
    WrongSize { expected: u64, found: u64 },
    #[error("the patch makes more than the expected {0} bytes")]
    TooMuchOutput(u64),
    #[error("the patch needs {0} bytes at once; the limit is {MAX_SIZE}")]
    TooLarge(u64),
    #[error(transparent)]
    Memory(#[from] OutOfMemory),
}

type Result<T> = std::result::Result<T, Error>;

/// Takes the result piece by piece.
type Sink<'a> = &'a mut dyn FnMut(&[u8]) -> Result<()>;

fn within_limit(size: u64) -> Result<u64> {
    if size > MAX_SIZE {
        return Err(Error::TooLarge(size));
    }
    Ok(size)
}

/// Applies a patch of any format, whose result must have exactly `size` bytes.
pub fn apply(source: &[u8], patch: &[u8], size: u64) -> Result<Vec<u8>> {
    apply_with(source, patch, size, Options::default())
}

/// [`apply`] without bzip2's checksums, for a caller that checks the result's hash.
pub(crate) fn apply_unchecked(source: &[u8], patch: &[u8], size: u64) -> Result<Vec<u8>> {
    let options = Options {
        skips_sums: true,
        allowance: 0,
    };
    apply_with(source, patch, size, options)
}

/// Whether [`Bsdiff`] is the reader for this patch, if any is.
pub(crate) fn is_bsdiff(patch: &[u8]) -> bool {
    !patch.starts_with(imgdiff::MAGIC)
}

fn apply_with(source: &[u8], patch: &[u8], size: u64, options: Options) -> Result<Vec<u8>> {
    let mut result = memory::reserve(within_limit(size)?)?;
    let mut append = |piece: &[u8]| {
        if (result.len() + piece.len()) as u64 > size {
            return Err(Error::TooMuchOutput(size));
        }
        result.extend_from_slice(piece);
        Ok(())
    };
    match patch.strip_prefix(imgdiff::MAGIC) {
        Some(chunks) => imgdiff::apply(source, patch, chunks, options, &mut append)?,
        None => Bsdiff::parse(patch, options, Kept::default())?
            .expecting(size)?
            .apply(source, &mut append)?,
    }
    let found = result.len() as u64;
    if found != size {
        return Err(Error::WrongSize {
            expected: size,
            found,
        });
    }
    Ok(result)
}

/// The size and hash of a patch's result, found without keeping it.
pub(crate) fn measure(source: &[u8], patch: &[u8]) -> Result<(u64, Sha1)> {
    let (mut size, mut hasher, options) = (0, Hasher::default(), Options::default());
    let mut count = |piece: &[u8]| {
        size = within_limit(size + piece.len() as u64)?;
        hasher.add(piece);
        Ok(())
    };
    match patch.strip_prefix(imgdiff::MAGIC) {
        Some(chunks) => imgdiff::apply(source, patch, chunks, options, &mut count)?,
        None => Bsdiff::parse(patch, options, Kept::default())?.apply(source, &mut count)?,
    }
    Ok((size, hasher.finish()))
}

/// Takes `N` bytes off the front of a header.
fn take<const N: usize>(input: &mut &[u8]) -> Result<[u8; N]> {
    let (head, rest) = input
        .split_first_chunk()
        .ok_or(Error::Damaged("its header is cut short"))?;
    *input = rest;
    Ok(*head)
}
