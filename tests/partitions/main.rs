//! Dynamic partitions, hash trees and error correction.

#[path = "../support/mod.rs"]
mod support;
#[path = "../power_cuts/trial.rs"]
mod trial;

mod hash_tree;
mod mapping;
mod metadata;
mod mutation;
mod ops;
mod phone;
mod power_cuts;
mod repair;
mod reruns;
mod scripts;
mod supers;
mod verified_images;
mod veritysetup;
