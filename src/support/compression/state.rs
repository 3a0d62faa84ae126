//! The one type of brotli decoder. A second would put its code into the updater twice.

use brotli_decompressor::{Allocator, BrotliState, SliceWrapper, StandardAlloc};

pub type Memory = <StandardAlloc as Allocator<u8>>::AllocatedMemory;
pub type State = BrotliState<Reusing, StandardAlloc, StandardAlloc>;

/// It refuses windows above the standard 16 MiB, and takes `spare` for its window if the size is right.
pub fn new(spare: Memory) -> Box<State> {
    let standard = StandardAlloc::default;
    Box::new(State::new_strict(Reusing(spare), standard(), standard()))
}

pub struct Reusing(Memory);

impl Allocator<u8> for Reusing {
    type AllocatedMemory = Memory;

    fn alloc_cell(&mut self, length: usize) -> Memory {
        if self.0.slice().len() == length {
            return std::mem::take(&mut self.0);
        }
        StandardAlloc::default().alloc_cell(length)
    }

    fn free_cell(&mut self, _memory: Memory) {}
}
