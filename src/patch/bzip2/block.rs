//! One block, decoded down to its text: the data, with each run still as four bytes and a count.

use super::bits::{Bits, Code};
use super::{Invalid, Result};

/// How many symbols are read with one code.
const GROUP: usize = 50;

/// Reads a block from its origin on. The text has at most `limit` bytes.
pub fn read(bits: &mut Bits<'_>, limit: usize) -> Result<Vec<u8>> {
    let origin = bits.take(24) as usize;
    let alphabet = read_alphabet(bits);
    let (code_count, group_count) = (bits.take(3) as usize, bits.take(15));
    if alphabet.is_empty() || !(2..=6).contains(&code_count) {
        return Err(Invalid);
    }
    let choices = read_choices(bits, code_count, group_count)?;
    let codes = (0..code_count).map(|_| Code::read(bits, alphabet.len() + 2));
    let codes = codes.collect::<Result<Vec<_>>>()?;
    let groups = choices.iter().map(|&choice| &codes[choice as usize]);
    let column = read_column(bits, &alphabet, groups, limit)?;
    bits.check()?;
    if origin >= column.rows.len() {
        return Err(Invalid);
    }
    Ok(column.unsort(origin))
}

fn read_alphabet(bits: &mut Bits<'_>) -> Vec<u8> {
    let members = |set: u32| (0..16u8).filter(move |bit| set & (0x8000 >> bit) != 0);
    let mut alphabet = Vec::new();
    for high in members(bits.take(16)) {
        alphabet.extend(members(bits.take(16)).map(|low| high << 4 | low));
    }
    alphabet
}

/// Which code each group uses.
fn read_choices(bits: &mut Bits<'_>, code_count: usize, group_count: u32) -> Result<Vec<u8>> {
    let mut recent = [0, 1, 2, 3, 4, 5];
    let choice = |_| {
        let rank = (0..code_count).find(|_| !bits.flag()).ok_or(Invalid)?;
        recent[..=rank].rotate_right(1);
        Ok(recent[0])
    };
    (0..group_count).map(choice).collect()
}

/// Bytes in the order of their last use.
struct Recent {
    /// The first eight, lowest first. Nearly all uses are of these.
    near: u64,
    far: [u8; 248],
}

impl Recent {
    fn new(alphabet: &[u8]) -> Self {
        let at = |index: usize| alphabet.get(index).copied().unwrap_or(0);
        Self {
            near: u64::from_le_bytes(std::array::from_fn(at)),
            far: std::array::from_fn(|index| at(index + 8)),
        }
    }

    #[inline]
    fn move_to_front(&mut self, rank: usize) {
        if let Some(rank) = rank.checked_sub(8) {
            let mut carried = (self.near >> 56) as u8;
            let (words, _) = self.far.as_chunks_mut();
            for word in &mut words[..rank / 8] {
                let old = u64::from_le_bytes(*word);
                (*word, carried) = (
                    (old << 8 | u64::from(carried)).to_le_bytes(),
                    (old >> 56) as u8,
                );
            }
            let (word, byte) = taken_out(u64::from_le_bytes(words[rank / 8]), rank % 8);
            words[rank / 8] = (word | u64::from(carried)).to_le_bytes();
            self.near = self.near << 8 | byte;
        } else {
            let (word, byte) = taken_out(self.near, rank);
            self.near = word | byte;
        }
    }
}

/// Removes a byte from a word, and moves the lower ones up into its place.
#[inline]
fn taken_out(word: u64, index: usize) -> (u64, u64) {
    let moved = u64::MAX >> (56 - 8 * index);
    (
        word & !moved | word << 8 & moved,
        word >> (8 * index) & 0xff,
    )
}

/// The last column of the text's sorted rotations.
struct Column {
    /// Each row's byte, plus 256 times the number of earlier rows with the same one.
    rows: Vec<u32>,
    counts: [u32; 256],
}

fn read_column<'c>(
    input: &mut Bits<'_>,
    alphabet: &[u8],
    groups: impl Iterator<Item = &'c Code>,
    limit: usize,
) -> Result<Column> {
    let (mut bits, mut recent) = (*input, Recent::new(alphabet));
    let (mut rows, mut counts) = (Vec::<u32>::new(), [0; 256]);
    // How often the front byte is still to be written, and the worth of that number's next digit.
    let (mut run, mut worth) = (0, 1);
    for code in groups {
        for _ in 0..GROUP {
            let symbol = code.next(&mut bits)?;
            if symbol < 2 {
                run += worth << symbol;
                worth *= 2;
                if run > limit {
                    return Err(Invalid);
                }
                continue;
            }
            let (byte, length) = (recent.near as u8, rows.len() + run);
            if length > limit {
                return Err(Invalid);
            }
            let first = counts[byte as usize] << 8 | u32::from(byte);
            let row = |index: u32| first + (index << 8);
            // Most runs are short, and writing too much is quicker than branching on the length.
            rows.extend_from_slice(&[0, 1, 2, 3].map(row));
            if run > 4 {
                rows.extend((4..run as u32).map(row));
            }
            rows.truncate(length);
            counts[byte as usize] += run as u32;
            if symbol > alphabet.len() {
                *input = bits;
                return Ok(Column { rows, counts });
            }
            recent.move_to_front(symbol - 1);
            (run, worth) = (1, 1);
        }
    }
    Err(Invalid)
}

/// How many stretches are followed at once.
const LANES: usize = 8;
/// A stretch starts at every this many rows from the origin.
const SPACING: usize = 1024;

/// A part of the text, backwards.
#[derive(Clone, Copy, Default)]
struct Stretch {
    lane: usize,
    steps: (usize, usize),
    next: usize,
}

impl Column {
    /// Each row leads to the row of the byte before it. That chain misses the CPU's cache at nearly
    /// every step, so it is cut into stretches whose misses overlap, and those are joined afterwards.
    fn unsort(mut self, origin: usize) -> Vec<u8> {
        let mut total = 0;
        let firsts = self.counts.map(|count| {
            total += count;
            total - count
        });
        for row in &mut self.rows {
            *row += firsts[(*row & 0xff) as usize] << 8;
        }
        let (stretches, steps) = follow(&self.rows, origin % SPACING);
        let mut text = Vec::with_capacity(self.rows.len());
        // A text that repeats itself has a short chain, and goes round it several times.
        let mut stretch = stretches[origin / SPACING];
        while text.len() < self.rows.len() {
            let bytes = steps[stretch.steps.0..stretch.steps.1].iter();
            let bytes = bytes.map(|step| step[stretch.lane % LANES]);
            text.extend(bytes.take(self.rows.len() - text.len()));
            stretch = stretches[stretch.next];
        }
        text.reverse();
        text
    }
}

/// The rows lead to each other one to one, so every stretch ends, and no two share a row.
fn follow(rows: &[u32], offset: usize) -> (Vec<Stretch>, Vec<[u8; LANES]>) {
    let mut stretches = vec![Stretch::default(); (rows.len() - offset).div_ceil(SPACING)];
    let mut steps = Vec::with_capacity(rows.len() / LANES + 8 * SPACING.min(rows.len()));
    let mut waiting = 0..stretches.len();
    // A lane with nothing left to do goes on walking, and what it finds is ignored.
    let mut current: [Option<usize>; LANES] = std::array::from_fn(|_| waiting.next());
    let mut at = current.map(|stretch| stretch.unwrap_or(0) * SPACING + offset);
    let mut left = stretches.len();
    while left > 0 {
        let (mut step, mut has_arrival) = ([0; LANES], false);
        for (row, byte) in at.iter_mut().zip(&mut step) {
            let link = rows[*row];
            (*row, *byte) = (link as usize >> 8, link as u8);
            has_arrival |= *row % SPACING == offset;
        }
        steps.push(step);
        if !has_arrival {
            continue;
        }
        for lane in 0..LANES {
            let Some(ended) = current[lane].filter(|_| at[lane] % SPACING == offset) else {
                continue;
            };
            let ended = &mut stretches[ended];
            (ended.lane, ended.steps.1, ended.next) = (lane, steps.len(), at[lane] / SPACING);
            left -= 1;
            current[lane] = waiting.next();
            if let Some(begun) = current[lane] {
                stretches[begun].steps.0 = steps.len();
                at[lane] = begun * SPACING + offset;
            }
        }
    }
    (stretches, steps)
}
