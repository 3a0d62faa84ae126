use std::io::Read;

use fastrand::Rng;

use super::{Decoder, Invalid, Kept, Options};

fn encoded(data: &[u8], level: u32) -> Vec<u8> {
    let mut stream = Vec::new();
    let mut encoder = ::bzip2::read::BzEncoder::new(data, ::bzip2::Compression::new(level));
    encoder.read_to_end(&mut stream).unwrap();
    stream
}

/// Runs of every length, of a few bytes or of all, some far likelier than others.
fn sample(random: &mut Rng, size: usize) -> Vec<u8> {
    let (top, longest) = (
        random.u8(..),
        *random.choice(&[1, 2, 5, 9, 300, 2000]).unwrap(),
    );
    let mut data = Vec::new();
    while data.len() < size {
        let byte = random.u8(..=top) >> random.u32(..8);
        data.extend(std::iter::repeat_n(byte, random.usize(1..=longest)));
    }
    data.truncate(size);
    data
}

fn read(decoder: &mut Decoder<'_>, size: usize, random: &mut Rng) -> Result<Vec<u8>, Invalid> {
    let mut data = vec![0xee; size];
    let mut rest = &mut data[..];
    while !rest.is_empty() {
        let bits = random.u32(..14);
        let count = random.usize(..=1 << bits).min(rest.len());
        decoder.read(rest.split_off_mut(..count).unwrap())?;
    }
    Ok(data)
}

#[test]
fn what_libbz2_encodes_comes_back_and_again_from_what_was_kept() {
    let random = &mut Rng::with_seed(1);
    let mut cases = Vec::from_iter((1..300).map(|size| sample(random, size)));
    cases.extend((0..5).map(|_| sample(random, 350_000)));
    cases.extend((1..600).step_by(7).map(|size| vec![0; size]));
    cases.extend([
        b"ab".repeat(3000),
        sample(random, 1500).repeat(4),
        vec![251; 600_000],
    ]);
    cases.push(Vec::from_iter((0..950_000).map(|_| random.u8(..))));
    for data in cases {
        let stream = encoded(&data, if data.len() > 900_000 { 9 } else { 1 });
        let allowance = *random.choice(&[0, 150_000, usize::MAX]).unwrap();
        let (options, mut kept) = (
            Options {
                skips_sums: false,
                allowance,
            },
            Kept::default(),
        );
        for size in [data.len() / 2, data.len(), data.len()] {
            let mut decoder = Decoder::new(&stream, options, kept);
            assert!(read(&mut decoder, size, random).unwrap() == data[..size]);
            assert!(size < data.len() || decoder.read(&mut [0]) == Err(Invalid));
            kept = decoder.into_kept();
            let held: usize = kept.0.iter().map(|block| block.text.len()).sum();
            assert!(held <= allowance && (held > 0 || size == 0 || allowance < usize::MAX));
        }
    }
}

#[test]
fn a_randomised_block_is_read_too() {
    let random = &mut Rng::with_seed(3);
    let data = Vec::from_iter((0..100_300).map(|_| random.u8(..)));
    let mut stream = encoded(&data, 1);
    let mut decoder = Decoder::new(&stream, Options::default(), Kept::default());
    decoder.read(&mut [0]).unwrap();
    // Randomising first touches a block's 618th byte, so in this short one the flag changes nothing else.
    let flag = 32 + decoder.current.end as usize + 48 + 32;
    stream[flag / 8] |= 0x80 >> (flag % 8);
    let (options, mut kept) = (
        Options {
            skips_sums: false,
            allowance: usize::MAX,
        },
        Kept::default(),
    );
    for _ in 0..2 {
        let mut decoder = Decoder::new(&stream, options, kept);
        assert!(read(&mut decoder, data.len(), random).unwrap() == data);
        assert!(decoder.library.is_some() && decoder.read(&mut [0]) == Err(Invalid));
        kept = decoder.into_kept();
    }
}

#[test]
fn damage_gives_an_error_or_the_right_data_and_never_a_panic() {
    let random = &mut Rng::with_seed(2);
    let mut refused = 0;
    for _ in 0..40 {
        let size = random.usize(1..3000);
        let data = sample(random, size);
        let whole = encoded(&data, 1);
        for _ in 0..75 {
            let (mut stream, at) = (whole.clone(), random.usize(..whole.len()));
            match random.u8(..4) {
                0 => stream.truncate(at),
                1 => stream[at] = random.u8(..),
                _ => stream[at] ^= 1 << random.u32(..8),
            }
            for skips_sums in [false, true] {
                let options = Options {
                    skips_sums,
                    allowance: 0,
                };
                match read(
                    &mut Decoder::new(&stream, options, Kept::default()),
                    size,
                    random,
                ) {
                    Ok(found) => assert!(skips_sums || found == data),
                    Err(Invalid) => refused += usize::from(!skips_sums),
                }
            }
        }
    }
    assert!(refused > 2000, "{refused}");
}
