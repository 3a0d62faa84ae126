//! SHA-1 for CPUs that have vectors but no instructions for it.
//!
//! The rounds are one chain, but the 80 words that a block expands to depend on that block alone.
//! So several blocks are expanded side by side, one in each lane, and the rounds only load them.

use super::{Block, State};

/// For each round, the word of each of `N` blocks.
#[repr(C, align(32))]
pub struct Words<const N: usize>(pub [[u32; N]; 80]);

/// Added to the words of each 20 rounds.
pub const CONSTANTS: [u32; 4] = [0x5a827999, 0x6ed9eba1, 0x8f1bbcdc, 0xca62c1d6];

/// `expand` makes the words of `N` blocks, with the constants added.
#[inline(always)]
pub fn compress<const N: usize>(
    state: &mut State,
    blocks: &[Block],
    expand: impl Fn(&[Block; N], &mut Words<N>),
) {
    let (mut words, mut padded) = (Words([[0; N]; 80]), [[0; 64]; N]);
    for group in blocks.chunks(N) {
        let whole = group.try_into().unwrap_or_else(|_| {
            padded[..group.len()].copy_from_slice(group);
            &padded
        });
        expand(whole, &mut words);
        for lane in 0..group.len().min(N) {
            rounds(state, |round| words.0[round][lane]);
        }
    }
}

#[inline(always)]
fn rounds(state: &mut State, word: impl Fn(usize) -> u32) {
    let [mut a, mut b, mut c, mut d, mut e] = *state;
    // The variables take turns in place of being moved, and only full unrolling keeps them in registers.
    macro_rules! rounds {
        ($mix:expr, $($first:literal)*) => {$(
            rounds!($mix, $first => a b c d e);
            rounds!($mix, $first + 1 => e a b c d);
            rounds!($mix, $first + 2 => d e a b c);
            rounds!($mix, $first + 3 => c d e a b);
            rounds!($mix, $first + 4 => b c d e a);
        )*};
        ($mix:expr, $round:expr => $a:ident $b:ident $c:ident $d:ident $e:ident) => {
            $e = $e
                .wrapping_add(word($round))
                .wrapping_add($mix($b, $c, $d))
                .wrapping_add($a.rotate_left(5));
            $b = $b.rotate_left(30);
        };
    }
    let choice = |b: u32, c: u32, d: u32| (b & c) | (!b & d);
    let parity = |b: u32, c: u32, d: u32| b ^ c ^ d;
    let majority = |b: u32, c: u32, d: u32| (c & d) | (b & (c ^ d));
    rounds!(choice, 0 5 10 15);
    rounds!(parity, 20 25 30 35);
    rounds!(majority, 40 45 50 55);
    rounds!(parity, 60 65 70 75);
    for (sum, added) in state.iter_mut().zip([a, b, c, d, e]) {
        *sum = sum.wrapping_add(added);
    }
}

/// The compiler turns the loops over lanes into vector instructions.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn expand<const N: usize>(blocks: &[Block; N], Words(words): &mut Words<N>) {
    use std::array::from_fn;
    for (round, row) in words[..16].iter_mut().enumerate() {
        *row = from_fn(|lane| u32::from_be_bytes(blocks[lane].as_chunks().0[round]));
    }
    for round in 16..80 {
        let [a, b, c, d] = [3, 8, 14, 16].map(|back| words[round - back]);
        words[round] = from_fn(|lane| (a[lane] ^ b[lane] ^ c[lane] ^ d[lane]).rotate_left(1));
    }
    for (rows, constant) in words.chunks_mut(20).zip(CONSTANTS) {
        for word in rows.as_flattened_mut() {
            *word = word.wrapping_add(constant);
        }
    }
}

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
pub fn with_avx2() -> Option<super::Compress> {
    // Only code that is inlined here may use the features, and only a closure can be told to be.
    #[allow(clippy::redundant_closure)]
    #[target_feature(enable = "avx2,bmi1,bmi2")]
    fn wide(state: &mut State, blocks: &[Block]) {
        compress::<8>(
            state,
            blocks,
            #[inline(always)]
            |blocks, words| expand(blocks, words),
        );
    }
    let is_present = is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("bmi1")
        && is_x86_feature_detected!("bmi2");
    // SAFETY: the function is handed out only if the CPU has those features.
    is_present.then_some(|state, blocks| unsafe { wide(state, blocks) })
}
