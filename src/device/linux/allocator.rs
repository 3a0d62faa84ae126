//! An allocator that keeps some large blocks for reuse.
//!
//! musl hands each large block back to the kernel at once, so every buffer would cost its page
//! faults again, and every release an interrupt on each other core.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::Mutex;

use crate::support::parallel::lock;

const SMALLEST: usize = 8 << 10;
const LARGEST: usize = 4 << 20;
const MOST_KEPT_BYTES: usize = 12 << 20;
const MOST_KEPT_BLOCKS: usize = 96;
/// Larger zeroed blocks are mostly never touched, so fresh pages beat clearing used ones.
const LARGEST_CLEARED: usize = 512 << 10;
const ALIGNMENT: usize = 16;

struct Block {
    start: *mut u8,
    layout: Layout,
}

// SAFETY: a kept block is unused memory, which any thread may take over.
unsafe impl Send for Block {}

struct Shelf {
    /// The first `count` are filled, oldest first.
    blocks: [Option<Block>; MOST_KEPT_BLOCKS],
    count: usize,
    bytes: usize,
}

impl Shelf {
    fn remove(&mut self, index: usize) -> Option<Block> {
        let block = self.blocks[index].take()?;
        self.blocks[index..self.count].rotate_left(1);
        self.count -= 1;
        self.bytes -= block.layout.size();
        Some(block)
    }

    fn take(&mut self, layout: Layout) -> Option<*mut u8> {
        let fits =
            |block: &Option<Block>| block.as_ref().is_some_and(|block| block.layout == layout);
        let index = self.blocks[..self.count].iter().rposition(fits)?;
        self.remove(index).map(|block| block.start)
    }

    fn keep(&mut self, block: Block) {
        while (self.count == MOST_KEPT_BLOCKS || self.bytes + block.layout.size() > MOST_KEPT_BYTES)
            && let Some(oldest) = self.remove(0)
        {
            // SAFETY: the block came from `System` with this layout, and nothing else holds it.
            unsafe { System.dealloc(oldest.start, oldest.layout) };
        }
        self.bytes += block.layout.size();
        self.blocks[self.count] = Some(block);
        self.count += 1;
    }
}

static SHELF: Mutex<Shelf> = Mutex::new(Shelf {
    blocks: [const { None }; MOST_KEPT_BLOCKS],
    count: 0,
    bytes: 0,
});

/// What is asked of the system for a block that may be kept: one of two sizes in each doubling.
fn rounded(layout: Layout) -> Option<Layout> {
    if !(SMALLEST..=LARGEST).contains(&layout.size()) || layout.align() > ALIGNMENT {
        return None;
    }
    let size = layout
        .size()
        .next_multiple_of(layout.size().next_power_of_two() / 4);
    Layout::from_size_align(size, ALIGNMENT).ok()
}

/// Install it with `#[global_allocator]`.
pub struct Recycling;

// SAFETY: every block comes from `System`, is at least as large and as aligned as was asked, has one
// owner at a time, and goes back with the layout that it came with, since `rounded` is pure.
unsafe impl GlobalAlloc for Recycling {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let rounded = rounded(layout);
        let kept = rounded.and_then(|rounded| lock(&SHELF).take(rounded));
        // SAFETY: the caller's size is not zero, and rounding only raises it.
        kept.unwrap_or_else(|| unsafe { System.alloc(rounded.unwrap_or(layout)) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let rounded = rounded(layout);
        let worth_clearing = rounded.filter(|_| layout.size() <= LARGEST_CLEARED);
        let Some(kept) = worth_clearing.and_then(|rounded| lock(&SHELF).take(rounded)) else {
            // SAFETY: as in `alloc`.
            return unsafe { System.alloc_zeroed(rounded.unwrap_or(layout)) };
        };
        // SAFETY: the block is ours alone, and at least this large.
        unsafe { kept.write_bytes(0, layout.size()) };
        kept
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        match rounded(layout) {
            // A few of the largest, such as bzip2's tables, would push all else off the shelf.
            Some(layout) if layout.size() < LARGEST => lock(&SHELF).keep(Block { start, layout }),
            // SAFETY: this is the layout that the block was asked for with.
            rounded => unsafe { System.dealloc(start, rounded.unwrap_or(layout)) },
        }
    }

    unsafe fn realloc(&self, start: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller promises that the new size suits the alignment.
        let wanted = unsafe { Layout::from_size_align_unchecked(size, layout.align()) };
        if rounded(layout).is_none() && rounded(wanted).is_none() {
            // SAFETY: the block came from `System` with exactly this layout.
            return unsafe { System.realloc(start, layout, size) };
        }
        // SAFETY: two live blocks never overlap, and each has at least the bytes that are copied.
        unsafe {
            let moved = self.alloc(wanted);
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(start, layout.size().min(size));
                self.dealloc(start, layout);
            }
            moved
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[global_allocator]
    static ALLOCATOR: Recycling = Recycling;

    #[test]
    fn blocks_keep_their_contents_and_zeroed_ones_are_zero() {
        let rng = &mut fastrand::Rng::with_seed(1);
        let mut live: Vec<(u8, Vec<u8>)> = vec![(0, Vec::new()); 12];
        for _ in 0..1500 {
            let (bits, slot) = (rng.u32(10..24), rng.usize(..live.len()));
            let (size, (mark, buffer)) = (rng.usize(1..1 << bits), &mut live[slot]);
            assert!(*buffer == vec![*mark; buffer.len()]);
            if rng.bool() {
                buffer.resize(size, *mark);
                buffer.shrink_to_fit();
            } else {
                (*mark, *buffer) = (rng.u8(1..), vec![0; size]);
                assert!(buffer[0] == 0 && buffer[1..] == buffer[..size - 1]);
                buffer.fill(*mark);
            }
            let kept = lock(&SHELF).bytes;
            assert!(kept <= MOST_KEPT_BYTES);
        }
    }
}
