//! Which code hashes on this CPU.

use std::sync::OnceLock;

use super::Compress;

/// If this is set, AVX2 or 32-bit NEON is used even where the CPU has instructions for SHA-1.
const NO_INSTRUCTIONS: &str = "EDIFY_NO_SHA_INSTRUCTIONS";

pub struct Engine {
    pub name: &'static str,
    pub compress: Compress,
}

const INSTRUCTIONS: &str = "the CPU's instructions";

/// What this CPU can run, fastest first.
pub fn available() -> Vec<Engine> {
    // The crate finds the instructions of x86 and aarch64 by itself, and is portable code without them.
    let of_crate: Compress = sha1::block_api::compress;
    #[cfg(target_arch = "x86_64")]
    let own = [
        (
            INSTRUCTIONS,
            is_x86_feature_detected!("sha").then_some(of_crate),
        ),
        ("AVX2", super::vector::with_avx2()),
    ];
    #[cfg(target_arch = "arm")]
    let own = [
        (INSTRUCTIONS, super::arm::with_instructions()),
        ("NEON", super::arm::with_neon()),
    ];
    #[cfg(not(any(target_arch = "x86_64", target_arch = "arm")))]
    let own = [];
    let engines = own.into_iter().chain([("the sha1 crate", Some(of_crate))]);
    Vec::from_iter(engines.filter_map(|(name, compress)| {
        Some(Engine {
            name,
            compress: compress?,
        })
    }))
}

pub fn fastest() -> Compress {
    static CHOSEN: OnceLock<Compress> = OnceLock::new();
    *CHOSEN.get_or_init(|| {
        let mut engines = available();
        if std::env::var_os(NO_INSTRUCTIONS).is_some() {
            engines.retain(|engine| engine.name != INSTRUCTIONS);
        }
        log::debug!("SHA-1 uses {}", engines[0].name);
        engines[0].compress
    })
}
