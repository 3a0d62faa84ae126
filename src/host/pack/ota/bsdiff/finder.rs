//! Finds places in old data that start as some new bytes do.
//!
//! Two hash tables do this far faster than a suffix array, and patches hardly grow: the long
//! samples tell apart places that start alike, and the short ones find what is left.

const SHORT: usize = 8;
const LONG: usize = 32;
/// Old data is sampled this often, so a search must try as many places in a row.
pub const STRIDE: usize = 4;
/// Less old data than this is sampled at every byte.
const DENSE_SIZE: usize = 65536;

pub struct Finder<'a> {
    pub old: &'a [u8],
    short: Table<SHORT>,
    long: Table<LONG>,
}

impl<'a> Finder<'a> {
    /// `old` must be under 4 GiB.
    pub fn new(old: &'a [u8]) -> Self {
        let stride = if old.len() < DENSE_SIZE { 1 } else { STRIDE };
        Self {
            old,
            short: Table::of(old, stride),
            long: Table::of(old, 2 * stride),
        }
    }

    pub fn find(&self, new: &[u8]) -> impl Iterator<Item = usize> {
        let found = [
            self.long.find(self.old, new),
            self.short.find(self.old, new),
        ];
        found.into_iter().flatten()
    }
}

/// One place for each hash of `N` bytes.
pub struct Table<const N: usize>(Vec<u32>);

impl<const N: usize> Table<N> {
    pub fn with_slots(slots: usize) -> Self {
        Self(vec![0; slots + 1])
    }

    fn of(data: &[u8], stride: usize) -> Self {
        let mut table = Self::with_slots(2 * data.len() / stride);
        // The start of a run is its best place.
        for at in (0..data.len()).step_by(stride).rev() {
            table.add(data, at);
        }
        table
    }

    fn slot(&self, sample: &[u8; N]) -> usize {
        let words = sample.as_chunks().0.iter().copied().map(u64::from_le_bytes);
        let mix = |hash: u64, word: u64| {
            (hash.rotate_left(29) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        };
        (((words.fold(0, mix) >> 32) * self.0.len() as u64) >> 32) as usize
    }

    pub fn add(&mut self, data: &[u8], at: usize) {
        if let Some(sample) = data[at..].first_chunk() {
            let slot = self.slot(sample);
            self.0[slot] = at as u32;
        }
    }

    /// A place in `data` that has the first `N` bytes of `wanted`.
    pub fn find(&self, data: &[u8], wanted: &[u8]) -> Option<usize> {
        let sample = wanted.first_chunk()?;
        let at = self.0[self.slot(sample)] as usize;
        (data[at..].first_chunk() == Some(sample)).then_some(at)
    }
}

pub fn common_length(left: &[u8], right: &[u8]) -> usize {
    let words = left.as_chunks::<8>().0.iter().zip(right.as_chunks::<8>().0);
    let whole = 8 * words.take_while(|(left, right)| left == right).count();
    let rest = left[whole..].iter().zip(&right[whole..]);
    whole + rest.take_while(|(left, right)| left == right).count()
}
