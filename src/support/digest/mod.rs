//! SHA-1, the hash that edify scripts and transfer lists name their data by.

#[cfg(target_arch = "arm")]
mod arm;
mod engine;
#[cfg(any(target_arch = "x86_64", target_arch = "arm"))]
mod vector;

use std::fmt;

type State = [u32; 5];
type Block = [u8; 64];
type Compress = fn(&mut State, &[Block]);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sha1(pub [u8; 20]);

impl Sha1 {
    pub fn of(data: &[u8]) -> Self {
        let mut hasher = Hasher::default();
        hasher.add(data);
        hasher.finish()
    }

    /// Reads 40 hexadecimal digits, in either case.
    pub fn parse(digits: &[u8]) -> Option<Self> {
        let mut bytes = [0; 20];
        hex::decode_to_slice(digits, &mut bytes).ok()?;
        Some(Self(bytes))
    }
}

impl fmt::Display for Sha1 {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&hex::encode(self.0))
    }
}

impl fmt::Debug for Sha1 {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

/// Hashes data that comes in pieces.
#[derive(Clone)]
pub struct Hasher {
    compress: Compress,
    state: State,
    /// Starts with the bytes that do not yet make a block.
    partial: Block,
    length: u64,
}

impl Default for Hasher {
    fn default() -> Self {
        Self::with(engine::fastest())
    }
}

impl Hasher {
    fn with(compress: Compress) -> Self {
        Self {
            compress,
            state: [0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476, 0xc3d2e1f0],
            partial: [0; 64],
            length: 0,
        }
    }

    pub fn add(&mut self, mut data: &[u8]) {
        let held = (self.length % 64) as usize;
        self.length += data.len() as u64;
        if held > 0 {
            let head;
            (head, data) = data.split_at(data.len().min(64 - held));
            self.partial[held..][..head.len()].copy_from_slice(head);
            if held + head.len() < 64 {
                return;
            }
            (self.compress)(&mut self.state, &[self.partial]);
        }
        let (blocks, tail) = data.as_chunks();
        (self.compress)(&mut self.state, blocks);
        self.partial[..tail.len()].copy_from_slice(tail);
    }

    pub fn finish(mut self) -> Sha1 {
        let bits = self.length.wrapping_mul(8);
        self.add(&[0x80]);
        self.add(&[0; 64][..(56u64.wrapping_sub(self.length) % 64) as usize]);
        self.add(&bits.to_be_bytes());
        Sha1(std::array::from_fn(|at| {
            self.state[at / 4].to_be_bytes()[at % 4]
        }))
    }
}

#[cfg(test)]
mod tests {
    use sha1::Digest;

    use super::*;

    #[test]
    fn every_engine_agrees_with_the_sha1_crate() {
        let mut random = fastrand::Rng::with_seed(1);
        let data = Vec::from_iter((0..70_000).map(|_| random.u8(..)));
        for engine in engine::available() {
            for length in (0..1700).chain([4096, 65_536, 69_000]) {
                let whole = &data[random.usize(..64)..][..length];
                let (mut hasher, mut rest) = (Hasher::with(engine.compress), whole);
                for _ in 0..length % 4 {
                    hasher.add(rest.split_off(..random.usize(..=rest.len())).unwrap());
                }
                hasher.add(rest);
                let expected = Sha1(sha1::Sha1::digest(whole).into());
                assert_eq!(hasher.finish(), expected, "{}, {length}", engine.name);
            }
        }
    }
}
