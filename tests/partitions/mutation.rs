//! Seeded damage for structures full of 32-bit and 64-bit numbers.

/// A copy with up to three runs set to extreme or random values, and now and then cut short.
pub fn mutated(original: &[u8], random: &mut fastrand::Rng) -> Vec<u8> {
    let kept = original.len().min(random.usize(..8 * original.len()));
    let mut bytes = original.to_vec();
    for _ in 0..random.usize(1..=3) {
        let (start, length) = (random.usize(..bytes.len()), 1 << random.u8(..4));
        let values = [0, 1, 0xff, random.u8(..)];
        let value = values[random.usize(..values.len())];
        bytes
            .iter_mut()
            .skip(start)
            .take(length)
            .for_each(|byte| *byte = value);
    }
    bytes.truncate(kept);
    bytes
}
