//! Lines new bytes up with old ones, so that the patch compresses well.
//!
//! A new byte is sent as it is, or as its difference from the old byte at some shift. A few shifts
//! are followed side by side, each with the cheapest known way to arrive at it. More are proposed
//! where the cheapest of them fails, and those that fall behind are dropped.

use std::ops::Range;

use super::finder::{Finder, STRIDE, common_length};
use super::prices::{self, Differences, FORMER_SHIFT, LEAVING, NEW_SHIFT, PlainBytes, Price};

const MAX_TRACKS: usize = 12;
const MAX_FORMER_SHIFTS: usize = 32;
/// How far a track may fall behind, beyond the price of starting it again.
const MARGIN: Price = 200;
/// How far back a proposed shift may prove to have begun.
const HISTORY: usize = 128;
/// With at most this many differences in the next 32 bytes, a shift is doing well...
const FEW_DIFFERENCES: usize = 6;
/// ...and a better one is sought only once in this many bytes.
const PATIENCE: usize = 256;

/// New bytes that are sent as differences.
pub struct Cover {
    pub new: Range<usize>,
    pub old_start: usize,
}

/// A way to send the new bytes up to some place.
#[derive(Clone, Copy, Default)]
struct Way {
    price: Price,
    /// Its last leg, as an index into [`Search::legs`].
    last: Option<u32>,
}

/// Part of a way. It runs to the start of the next.
#[derive(Clone, Copy)]
struct Leg {
    start: usize,
    previous: Option<u32>,
    /// None for bytes that are sent as they are.
    shift: Option<isize>,
}

/// The cheapest way that ends in a certain kind of leg.
#[derive(Clone, Copy)]
struct Ending {
    price: Price,
    leg: Leg,
    /// A leg is stored only when its way becomes the cheapest of all.
    stored: Option<u32>,
}

impl Ending {
    fn after(way: Way, price: Price, start: usize, shift: Option<isize>) -> Self {
        let previous = way.last;
        Self {
            price: way.price + price,
            leg: Leg {
                start,
                previous,
                shift,
            },
            stored: None,
        }
    }
}

struct Track {
    shift: isize,
    ending: Ending,
    differences: Differences,
    /// Where new and old next differ, or one of them ends.
    next_miss: usize,
}

#[derive(Clone, Copy)]
struct Sides<'a> {
    old: &'a [u8],
    new: &'a [u8],
}

impl Sides<'_> {
    fn old_from(&self, at: usize, shift: isize) -> &[u8] {
        self.old
            .get(at.wrapping_add_signed(shift)..)
            .unwrap_or_default()
    }

    fn next_miss(&self, at: usize, shift: isize) -> usize {
        at + common_length(&self.new[at..], self.old_from(at, shift))
    }

    fn differ_little(&self, at: usize, shift: isize) -> bool {
        let ahead = self.new[at..]
            .first_chunk::<32>()
            .zip(self.old_from(at, shift).first_chunk::<32>());
        ahead.is_some_and(|(new, old)| {
            let differences: u8 = new
                .iter()
                .zip(old)
                .map(|(new, old)| u8::from(new != old))
                .sum();
            usize::from(differences) <= FEW_DIFFERENCES
        })
    }
}

struct Search<'a> {
    finder: &'a Finder<'a>,
    sides: Sides<'a>,
    at: usize,
    legs: Vec<Leg>,
    tracks: Vec<Track>,
    plain: Ending,
    plain_bytes: PlainBytes,
    best: Way,
    /// The shift that the best way ends in.
    leader: Option<isize>,
    /// The best ways to the latest places.
    history: [Way; HISTORY],
    /// Those that have led, the latest first.
    former_shifts: Vec<isize>,
    /// The finder has been asked about the places before this.
    asked: usize,
    proposals: Vec<(isize, Price)>,
}

/// In the order of `new`, and without overlap.
pub fn covers(finder: &Finder, new: &[u8]) -> Vec<Cover> {
    let mut search = Search {
        finder,
        sides: Sides {
            old: finder.old,
            new,
        },
        at: 0,
        legs: Vec::new(),
        tracks: Vec::new(),
        plain: Ending::after(Way::default(), LEAVING, 0, None),
        plain_bytes: PlainBytes::new(new.len()),
        best: Way::default(),
        leader: None,
        history: [Way::default(); HISTORY],
        former_shifts: vec![0],
        asked: 0,
        proposals: Vec::new(),
    };
    search.follow(0, 0);
    while search.at < new.len() {
        if search.needs_proposals() {
            search.propose();
        }
        search.advance();
    }
    let (mut covers, mut end, mut last) = (Vec::new(), new.len(), search.best.last);
    while let Some(Leg {
        start,
        previous,
        shift,
    }) = last.map(|index| search.legs[index as usize])
    {
        covers.extend(shift.filter(|_| start < end).map(|shift| Cover {
            new: start..end,
            old_start: start.wrapping_add_signed(shift),
        }));
        (end, last) = (start, previous);
    }
    covers.reverse();
    covers
}

impl Search<'_> {
    fn needs_proposals(&self) -> bool {
        let leader = self.tracks.iter().find(|it| Some(it.shift) == self.leader);
        leader.is_none_or(|leader| {
            let is_patient = self.at < self.asked + PATIENCE;
            leader.next_miss == self.at
                && !(is_patient && self.sides.differ_little(self.at, leader.shift))
        })
    }

    fn propose(&mut self) {
        let (sides, at) = (self.sides, self.at);
        let mut proposals = std::mem::take(&mut self.proposals);
        let start = sides.new[at..].first_chunk::<4>();
        let fits =
            |shift: &&isize| start.is_some() && sides.old_from(at, **shift).first_chunk() == start;
        proposals.extend(
            self.former_shifts
                .iter()
                .filter(fits)
                .map(|&shift| (shift, FORMER_SHIFT)),
        );
        let end = sides.new.len().min(at + STRIDE);
        for place in self.asked.max(at)..end {
            let found = self.finder.find(&sides.new[place..]);
            proposals.extend(found.map(|start| (start as isize - place as isize, NEW_SHIFT)));
        }
        self.asked = end;
        for (shift, price) in proposals.drain(..) {
            if self.tracks.iter().all(|track| track.shift != shift) {
                self.follow(shift, price);
            }
        }
        self.proposals = proposals;
    }

    /// Adds a track, unless there are enough better ones.
    fn follow(&mut self, shift: isize, price: Price) {
        let track = Track {
            shift,
            ending: self.best_entry(shift, price),
            differences: Differences::default(),
            next_miss: self.sides.next_miss(self.at, shift),
        };
        if self.tracks.len() < MAX_TRACKS {
            return self.tracks.push(track);
        }
        // Equal bytes ahead count in a track's favour.
        let weakness = |it: &Track| {
            it.ending.price + 30 * (self.at + 64).saturating_sub(it.next_miss) as Price
        };
        let weakest = self.tracks.iter_mut().max_by_key(|it| weakness(it));
        if let Some(weakest) = weakest.filter(|it| weakness(it) > weakness(&track)) {
            *weakest = track;
        }
    }

    /// Looks back for the cheapest place to have changed to a shift.
    fn best_entry(&self, shift: isize, price: Price) -> Ending {
        let mut entry = Ending::after(self.best, price, self.at, Some(shift));
        let (mut since, mut has_missed) = (price, false);
        for start in (self.at.saturating_sub(HISTORY - 1)..self.at).rev() {
            let Some(&old) = self.sides.old_from(start, shift).first() else {
                break;
            };
            let misses = old != self.sides.new[start];
            since += Price::from(misses) * prices::difference(has_missed);
            has_missed = misses;
            let way = self.history[start % HISTORY];
            if way.price + since <= entry.price {
                entry = Ending::after(way, since, start, Some(shift));
            } else if way.price + since > entry.price + price {
                break;
            }
        }
        entry
    }

    /// Goes one byte on, or as far as no track misses.
    fn advance(&mut self) {
        let (sides, at) = (self.sides, self.at);
        let next_miss = self.tracks.iter().map(|it| it.next_miss).min();
        let end = next_miss
            .filter(|_| self.leader.is_some())
            .unwrap_or(0)
            .max(at + 1);
        if self.leader.is_none() {
            self.plain_bytes.add(sides.new, at);
        }
        if self.best.price + LEAVING < self.plain.price {
            self.plain = Ending::after(self.best, LEAVING, at, None);
        }
        self.plain.price += self.plain_bytes.price(at) * (end - at) as Price;
        self.tracks.retain_mut(|track| {
            if track.next_miss == at {
                let Some(&old) = sides.old_from(at, track.shift).first() else {
                    return false;
                };
                track.ending.price += track.differences.add(at, sides.new[at].wrapping_sub(old));
                track.next_miss = sides.next_miss(end, track.shift);
            }
            true
        });
        self.elect();
        for place in end.saturating_sub(HISTORY - 1).max(at + 1)..=end {
            self.history[place % HISTORY] = self.best;
        }
        self.at = end;
        self.tracks.retain_mut(|track| {
            let is_behind = track.ending.price > self.best.price + NEW_SHIFT + MARGIN;
            if is_behind {
                track.ending = Ending::after(self.best, NEW_SHIFT, end, Some(track.shift));
            }
            !is_behind || track.next_miss >= end + 8
        });
    }

    fn elect(&mut self) {
        let endings = self.tracks.iter_mut().map(|track| &mut track.ending);
        let cheapest = endings
            .min_by_key(|it| it.price)
            .filter(|it| it.price < self.plain.price);
        let ending = cheapest.unwrap_or(&mut self.plain);
        ending.stored.get_or_insert_with(|| {
            self.legs.push(ending.leg);
            self.legs.len() as u32 - 1
        });
        if let Some(shift) = ending.leg.shift.filter(|&shift| Some(shift) != self.leader) {
            self.former_shifts.retain(|&former| former != shift);
            self.former_shifts.insert(0, shift);
            self.former_shifts.truncate(MAX_FORMER_SHIFTS);
        }
        self.leader = ending.leg.shift;
        self.best = Way {
            price: ending.price,
            last: ending.stored,
        };
    }
}
