//! Paths that earlier releases offered, for modules that have moved. The crate itself uses none.

#[doc(hidden)]
pub use crate::{
    android::hash_tree,
    device::write_behind,
    support::{compression, digest, memory, parallel, text},
};
