//! Sets and sequences of 4096-byte blocks.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

use super::BLOCK;
use crate::support::text::{decimal, shown};

/// Above any real device, and low enough that sums of byte counts cannot overflow.
const MAX_BLOCK: u64 = 1 << 40;

/// Ranges of blocks in a given order, written `4,0,2,5,6`: a count, then half-open pairs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RangeSet(Vec<Range<u64>>);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text} is not a range set: {problem}")]
pub struct BadRanges {
    text: String,
    problem: &'static str,
}

impl RangeSet {
    /// The most ranges in one set, or in all the sets of one transfer list.
    pub const MAX_RANGES: usize = 2_000_000;

    pub fn parse(text: &[u8]) -> Result<Self, BadRanges> {
        let bad = |problem| BadRanges {
            text: shown(text),
            problem,
        };
        let mut numbers = text.split(|&byte| byte == b',').map(|digits| {
            let number = decimal(digits.trim_ascii())
                .ok_or_else(|| bad("it should be numbers and commas"))?;
            (number <= MAX_BLOCK)
                .then_some(number)
                .ok_or_else(|| bad("a number is too large"))
        });
        let count = numbers.next().unwrap_or(Ok(0))?;
        if count > 2 * Self::MAX_RANGES as u64 {
            return Err(bad("it has more ranges than the limit"));
        }
        if count == 0 || count % 2 == 1 || count != numbers.clone().count() as u64 {
            return Err(bad(
                "the first number should count the others, which come in pairs",
            ));
        }
        let (mut ranges, mut total) = (Vec::with_capacity(count as usize / 2), 0);
        while let Some((start, end)) = numbers.next().zip(numbers.next()) {
            let range = start?..end?;
            if range.is_empty() {
                return Err(bad("a range should end after its start"));
            }
            total += range.end - range.start;
            ranges.push(range);
        }
        if total > MAX_BLOCK {
            return Err(bad("it holds too many blocks"));
        }
        Ok(Self(ranges))
    }

    pub fn ranges(&self) -> &[Range<u64>] {
        &self.0
    }

    pub fn iter(&self) -> impl Iterator<Item = Range<u64>> + Clone + Send {
        self.0.iter().cloned()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn blocks(&self) -> u64 {
        self.iter().map(|range| range.end - range.start).sum()
    }

    pub fn bytes(&self) -> u64 {
        self.blocks() * BLOCK
    }

    /// The number of blocks that a device needs to hold them all.
    pub fn end(&self) -> u64 {
        self.iter().map(|range| range.end).max().unwrap_or(0)
    }

    /// The same blocks in the same order, as ranges of at most `limit` blocks.
    pub fn pieces(&self, limit: u64) -> impl Iterator<Item = Range<u64>> + Send {
        self.iter().flat_map(move |range| {
            let starts = range.clone().step_by(limit as usize);
            starts.map(move |start| start..range.end.min(start + limit))
        })
    }

    /// Appends a range, joining it to the last if they touch.
    pub fn push(&mut self, range: Range<u64>) {
        match self.0.last_mut() {
            _ if range.is_empty() => {}
            Some(last) if last.end == range.start => last.end = range.end,
            _ => self.0.push(range),
        }
    }
}

impl FromIterator<Range<u64>> for RangeSet {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Self {
        let mut set = Self::default();
        ranges.into_iter().for_each(|range| set.push(range));
        set
    }
}

impl FromIterator<u64> for RangeSet {
    fn from_iter<I: IntoIterator<Item = u64>>(blocks: I) -> Self {
        blocks.into_iter().map(|block| block..block + 1).collect()
    }
}

impl fmt::Display for RangeSet {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}", 2 * self.0.len())?;
        self.iter()
            .try_for_each(|range| write!(formatter, ",{},{}", range.start, range.end))
    }
}

/// The bytes that a range of blocks covers.
pub fn in_bytes(blocks: &Range<u64>) -> Range<u64> {
    blocks.start * BLOCK..blocks.end * BLOCK
}

/// Blocks without order or repeats.
#[derive(Clone, Debug, Default)]
pub struct BlockSet {
    /// Start to end. No two ranges touch.
    ranges: BTreeMap<u64, u64>,
}

impl BlockSet {
    pub fn insert(&mut self, mut range: Range<u64>) {
        while let Some((&start, &end)) = self.ranges.range(..=range.end).next_back()
            && end >= range.start
        {
            self.ranges.remove(&start);
            range = range.start.min(start)..range.end.max(end);
        }
        self.ranges.insert(range.start, range.end);
    }

    pub fn extend(&mut self, set: &RangeSet) {
        set.iter().for_each(|range| self.insert(range));
    }

    /// The parts of `range` that are in the set, in ascending order.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let before = self.ranges.range(..range.start).next_back();
        let candidates = before.into_iter().chain(self.ranges.range(range.clone()));
        let clipped =
            candidates.map(move |(&start, &end)| start.max(range.start)..end.min(range.end));
        clipped.filter(|part| !part.is_empty())
    }

    pub(super) fn contains(&self, block: u64) -> bool {
        self.within(block..block + 1).next().is_some()
    }

    pub fn overlaps(&self, set: &RangeSet) -> bool {
        set.iter().any(|range| self.within(range).next().is_some())
    }

    /// The blocks of `set` that are not in this one.
    pub fn missing_from(&self, set: &RangeSet) -> RangeSet {
        let mut missing = RangeSet::default();
        for range in set.iter() {
            let mut next = range.start;
            for part in self.within(range.clone()) {
                missing.push(next..part.start);
                next = part.end;
            }
            missing.push(next..range.end);
        }
        missing
    }

    /// The blocks in ascending order.
    pub fn to_ranges(&self) -> RangeSet {
        self.ranges
            .iter()
            .map(|(&start, &end)| start..end)
            .collect()
    }
}

impl From<&RangeSet> for BlockSet {
    fn from(ranges: &RangeSet) -> Self {
        let mut set = Self::default();
        set.extend(ranges);
        set
    }
}
