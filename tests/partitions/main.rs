//! Dynamic partitions, hash trees and error correction.

#[path = "../support/mod.rs"]
mod support;

mod hash_tree;
mod mapping;
mod metadata;
mod mutation;
mod ops;
mod phone;
mod repair;
mod reruns;
mod supers;
mod verified_images;
mod veritysetup;
