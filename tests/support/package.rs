//! Zips and patches made for a test.

use std::io::{Cursor, Write};

use edify::digest::Sha1;
use zip::CompressionMethod;
use zip::write::{SimpleFileOptions, ZipWriter};

#[derive(Clone, Default)]
pub struct Zip(Vec<(String, Vec<u8>, CompressionMethod)>);

impl Zip {
    pub fn script(script: impl AsRef<[u8]>) -> Self {
        Self::default().stored(edify::package::SCRIPT_ENTRY, script)
    }

    pub fn stored(mut self, name: &str, data: impl AsRef<[u8]>) -> Self {
        self.0
            .push((name.into(), data.as_ref().into(), CompressionMethod::Stored));
        self
    }

    pub fn deflated(mut self, name: &str, data: impl AsRef<[u8]>) -> Self {
        self.0.push((
            name.into(),
            data.as_ref().into(),
            CompressionMethod::Deflated,
        ));
        self
    }

    pub fn bytes(&self) -> Vec<u8> {
        let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
        for (name, data, method) in &self.0 {
            zip.start_file(
                name,
                SimpleFileOptions::default().compression_method(*method),
            )
            .unwrap();
            zip.write_all(data).unwrap();
        }
        zip.finish().unwrap().into_inner()
    }
}

/// One 4096-byte block for each letter, and zeros for `0`.
pub fn blocks(letters: &str) -> Vec<u8> {
    letters
        .bytes()
        .flat_map(|letter| [if letter == b'0' { 0 } else { letter }; 4096])
        .collect()
}

pub fn sha1(data: impl AsRef<[u8]>) -> String {
    Sha1::of(data.as_ref()).to_string()
}

pub fn random_bytes(rng: &mut fastrand::Rng, count: usize) -> Vec<u8> {
    let mut bytes = vec![0; count];
    rng.fill(&mut bytes);
    bytes
}

/// A BSDF2 patch from its steps and streams, none of them compressed.
pub fn raw_patch(size: usize, steps: &[[i64; 3]], differences: &[u8], extra: &[u8]) -> Vec<u8> {
    let number = |value: i64| (value.unsigned_abs() | u64::from(value < 0) << 63).to_le_bytes();
    let control: Vec<u8> = steps.iter().flatten().copied().flat_map(number).collect();
    let lengths = [control.len(), differences.len(), size].map(|length| number(length as i64));
    [
        &b"BSDF2\0\0\0"[..],
        &lengths.concat(),
        &control,
        differences,
        extra,
    ]
    .concat()
}

/// A patch whose result depends on every source byte that it can.
pub fn patch(source: &[u8], target: &[u8]) -> Vec<u8> {
    let differences: Vec<u8> = target
        .iter()
        .zip(source)
        .map(|(new, old)| new.wrapping_sub(*old))
        .collect();
    let extra = &target[differences.len()..];
    raw_patch(
        target.len(),
        &[[differences.len() as i64, extra.len() as i64, 0]],
        &differences,
        extra,
    )
}
