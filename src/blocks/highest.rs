//! A value for each of some blocks, kept by ranges so that the cost does not grow with their length.

use std::collections::BTreeMap;
use std::ops::Range;

/// For each block, the highest value that it was given.
pub struct Highest<V> {
    /// Start to end and value. No two overlap.
    runs: BTreeMap<u64, (u64, V)>,
}

impl<V> Default for Highest<V> {
    fn default() -> Self {
        Self {
            runs: BTreeMap::new(),
        }
    }
}

impl<V: Copy + Ord> Highest<V> {
    /// The parts of `range` that have a value, in ascending order.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, V)> {
        let before = self.runs.range(..range.start).next_back();
        let runs = before.into_iter().chain(self.runs.range(range.clone()));
        runs.map(move |(&start, &(end, value))| (start.max(range.start)..end.min(range.end), value))
            .filter(|(part, _)| !part.is_empty())
    }

    pub fn iter(&self) -> impl Iterator<Item = (Range<u64>, V)> + Clone {
        let runs = self.runs.iter();
        runs.map(|(&start, &(end, value))| (start..end, value))
    }

    pub fn raise(&mut self, range: Range<u64>, value: V) {
        let mut next = range.start;
        for (part, old) in self.take(range.clone()) {
            self.put(next..part.start, value);
            next = part.end;
            self.put(part, value.max(old));
        }
        self.put(next..range.end, value);
    }

    pub fn forget_if(&mut self, range: Range<u64>, is_forgotten: impl Fn(V) -> bool) {
        for (part, value) in self.take(range) {
            if !is_forgotten(value) {
                self.put(part, value);
            }
        }
    }

    fn take(&mut self, range: Range<u64>) -> Vec<(Range<u64>, V)> {
        for cut in [range.start, range.end] {
            if let Some((_, (end, value))) = self.runs.range_mut(..cut).next_back() {
                let (rest, value) = (cut..*end, *value);
                *end = cut.min(*end);
                self.put(rest, value);
            }
        }
        let taken = self.runs.extract_if(range, |_, _| true);
        Vec::from_iter(taken.map(|(start, (end, value))| (start..end, value)))
    }

    fn put(&mut self, range: Range<u64>, value: V) {
        if !range.is_empty() {
            self.runs.insert(range.start, (range.end, value));
        }
    }
}

#[test]
fn it_agrees_with_a_value_for_each_block() {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut runs, mut blocks) = (Highest::default(), [None; 40]);
    let any_range = |random: &mut fastrand::Rng| {
        let start = random.u64(..=40);
        start..random.u64(start..=40)
    };
    for _ in 0..5000 {
        let (range, value) = (any_range(&mut random), random.u8(..6));
        let each = blocks[range.start as usize..range.end as usize].iter_mut();
        if random.u8(..3) == 0 {
            runs.raise(range, value);
            each.for_each(|block| *block = Some(value).max(*block));
        } else {
            runs.forget_if(range, |old| old == value);
            each.for_each(|block| _ = block.take_if(|old| *old == value));
        }
        let spread = |(part, value): (Range<u64>, u8)| part.map(move |block| (block, value));
        let expected = |range: Range<u64>| range.filter_map(|at| Some((at, blocks[at as usize]?)));
        let asked = any_range(&mut random);
        assert!(runs.iter().flat_map(spread).eq(expected(0..40)));
        assert!(
            runs.within(asked.clone())
                .flat_map(spread)
                .eq(expected(asked))
        );
    }
}
