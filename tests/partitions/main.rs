//! Dynamic partitions, hash trees and error correction.

#[path = "../support/mod.rs"]
mod support;

mod hash_tree;
mod veritysetup;
