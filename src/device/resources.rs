//! How much of this machine an install may use.

use std::thread;

use super::System;
use crate::support::parallel::Resources;

impl Resources {
    /// A thread for each core, and a sixteenth of the available memory up to 32 MiB.
    pub fn detect(system: &dyn System) -> Self {
        let available = system
            .available_memory()
            .or_else(|| stated_in_meminfo(system));
        let memory = available.map_or(u64::MAX, |available| available / 16);
        let memory = memory.clamp(2 << 20, 32 << 20);
        let cores = thread::available_parallelism().map_or(1, usize::from);
        // A patching thread needs a few MiB for its decoders, whatever the job.
        let threads = cores.min(8).min((memory >> 21) as usize);
        Self { threads, memory }
    }
}

/// For a machine that is nothing but files.
fn stated_in_meminfo(system: &dyn System) -> Option<u64> {
    let table = String::from_utf8(system.read("/proc/meminfo", 1 << 16).ok()?).ok()?;
    let kibibytes = |key: &str| -> Option<u64> {
        let value = table.lines().find_map(|line| line.strip_prefix(key))?;
        value.split_whitespace().next()?.parse().ok()
    };
    // Kernels before 3.14 do not estimate what is available.
    let available = kibibytes("MemAvailable:").or_else(|| kibibytes("MemFree:"))?;
    available.checked_mul(1024)
}
