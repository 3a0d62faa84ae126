//! SHA-1 on 32-bit ARM, in assembly because stable Rust has no intrinsics for it.
//!
//! Both routines use only registers that a C function may overwrite.
#![allow(unsafe_code)]

use nix::libc;

use super::vector::{self, CONSTANTS, Words};
use super::{Block, Compress, State};

const HWCAP_NEON: libc::c_ulong = 1 << 12;
const HWCAP2_SHA1: libc::c_ulong = 1 << 2;

fn has(vector: libc::c_ulong, flag: libc::c_ulong) -> bool {
    // SAFETY: getauxval takes any number, and gives 0 for one that the kernel does not know.
    unsafe { libc::getauxval(vector) & flag != 0 }
}

pub fn with_neon() -> Option<Compress> {
    has(libc::AT_HWCAP, HWCAP_NEON).then_some(|state, blocks| {
        // SAFETY: the CPU has NEON, and the routine keeps within what its arguments' types state.
        let expand =
            |blocks: &_, words: &mut _| unsafe { edify_sha1_expand(blocks, words, &CONSTANTS) };
        vector::compress::<4>(state, blocks, expand);
    })
}

/// For a 32-bit recovery on an ARMv8 CPU.
pub fn with_instructions() -> Option<Compress> {
    let is_present = has(libc::AT_HWCAP, HWCAP_NEON) && has(libc::AT_HWCAP2, HWCAP2_SHA1);
    is_present.then_some(|state, blocks| {
        if !blocks.is_empty() {
            // SAFETY: the CPU has the instructions, and there are that many blocks, at least one.
            unsafe { edify_sha1_compress(state, blocks.as_ptr(), blocks.len(), &CONSTANTS) }
        }
    })
}

unsafe extern "C" {
    fn edify_sha1_expand(blocks: &[Block; 4], words: &mut Words<4>, constants: &[u32; 4]);
    fn edify_sha1_compress(
        state: &mut State,
        blocks: *const Block,
        count: usize,
        constants: &[u32; 4],
    );
}

std::arch::global_asm!(include_str!("arm.s"), options(raw));
