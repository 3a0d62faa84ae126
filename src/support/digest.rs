//! SHA-1, the hash that edify scripts and transfer lists name their data by.

use std::fmt;

use sha1::Digest;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sha1(pub [u8; 20]);

impl Sha1 {
    pub fn of(data: &[u8]) -> Self {
        Self(sha1::Sha1::digest(data).into())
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
#[derive(Clone, Default)]
pub struct Hasher(sha1::Sha1);

impl Hasher {
    pub fn add(&mut self, data: &[u8]) {
        self.0.update(data);
    }

    pub fn finish(self) -> Sha1 {
        Sha1(self.0.finalize().into())
    }
}
