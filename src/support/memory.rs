//! Large buffers, whose size comes from a package and may be more than the phone has.

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("not enough memory for {0} bytes")]
pub struct OutOfMemory(pub u64);

/// An empty buffer with room for `size` bytes.
pub fn reserve(size: u64) -> Result<Vec<u8>, OutOfMemory> {
    let mut buffer = Vec::new();
    let room = usize::try_from(size).map_err(|_| OutOfMemory(size))?;
    buffer
        .try_reserve_exact(room)
        .map_err(|_| OutOfMemory(size))?;
    Ok(buffer)
}

/// A buffer of `size` zeros.
pub fn zeroed(size: u64) -> Result<Vec<u8>, OutOfMemory> {
    let mut buffer = reserve(size)?;
    buffer.resize(size as usize, 0);
    Ok(buffer)
}
