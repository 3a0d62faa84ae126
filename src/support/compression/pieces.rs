//! Decodes the pieces of an indexed brotli stream side by side, reading it once from start to end.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::thread::{self, JoinHandle};

use super::index::{Index, TRAILER, header};
use super::piece::Piece;
use crate::support::parallel::Resources;

/// Compressed bytes are held in parts of one size, which the allocator reuses for any piece.
const PART: usize = 256 << 10;

pub enum Stop {
    /// The stream is not as its index says. All that was given so far is right.
    Misfit,
    Unreadable(io::Error),
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        Self::Unreadable(error)
    }
}

/// No work starts, and no memory is taken, before the first read.
pub struct Pieces {
    index: Index,
    resources: Resources,
    started: usize,
    running: VecDeque<Result<JoinHandle<Option<Piece>>, Stop>>,
    current: Piece,
    /// The bytes of the current piece that have been given out.
    given: usize,
}

impl Pieces {
    /// None if the resources do not allow two usual pieces at once. Any single piece then fits.
    pub fn new(index: Index, resources: Resources) -> Option<Self> {
        let window = 1 << index.window_bits;
        // That is enough for one usual piece more than there are cores.
        let memory = (resources.threads as u64 + 1) * 2 * window;
        let memory = memory.min(resources.memory);
        let is_worthwhile = resources.threads > 1 && memory >= 3 * window;
        (is_worthwhile && !index.lengths.is_empty()).then(|| Self {
            index,
            resources: Resources {
                memory,
                ..resources
            },
            started: 0,
            running: VecDeque::new(),
            current: Piece::default(),
            given: 0,
        })
    }

    /// Makes [`Self::ready`] hold something, unless that was all. `input` is the same stream each time.
    pub fn refill(&mut self, input: &mut dyn Read) -> Result<(), Stop> {
        if self.ready().is_empty() {
            let mut spare = std::mem::take(&mut self.current);
            self.given = 0;
            while self.has_room_for_next() && self.running.back().is_none_or(Result::is_ok) {
                let job = self.start(input, std::mem::take(&mut spare));
                self.running.push_back(job);
            }
            let Some(oldest) = self.running.pop_front() else {
                return Ok(());
            };
            self.current = oldest?.join().ok().flatten().ok_or(Stop::Misfit)?;
        }
        Ok(())
    }

    pub fn ready(&self) -> &[u8] {
        &self.current.decoded()[self.given..]
    }

    pub fn consume(&mut self, count: usize) {
        self.given += count;
    }

    /// With one piece more than cores, none is idle while the oldest piece is awaited.
    fn has_room_for_next(&self) -> bool {
        let oldest = self.started - self.running.len();
        let weight = |&length: &u32| (1 << self.index.window_bits) + u64::from(length);
        self.index
            .lengths
            .get(oldest..=self.started)
            .is_some_and(|held| {
                let bytes: u64 = held.iter().map(weight).sum();
                held.len() <= self.resources.threads + 1 && bytes <= self.resources.memory
            })
    }

    fn start(
        &mut self,
        input: &mut dyn Read,
        piece: Piece,
    ) -> Result<JoinHandle<Option<Piece>>, Stop> {
        let window_bits = self.index.window_bits;
        let length = self.index.lengths[self.started] as usize;
        self.started += 1;
        if self.started == 1 {
            expect(input, header(window_bits))?;
        }
        let mut parts = Vec::new();
        for start in (0..length).step_by(PART) {
            let mut part = vec![0; PART.min(length - start)];
            input.read_exact(&mut part)?;
            parts.push(part);
        }
        if self.started == self.index.lengths.len() {
            expect(input, [TRAILER])?;
        }
        let thread = thread::Builder::new().spawn(move || piece.decode(&parts, window_bits));
        // The serial decoder needs no thread.
        thread.map_err(|_| Stop::Misfit)
    }
}

fn expect<const N: usize>(input: &mut dyn Read, expected: [u8; N]) -> Result<(), Stop> {
    let mut found = [0; N];
    input.read_exact(&mut found)?;
    (found == expected).then_some(()).ok_or(Stop::Misfit)
}

impl Drop for Pieces {
    fn drop(&mut self) {
        for thread in self.running.drain(..).flatten() {
            _ = thread.join();
        }
    }
}
