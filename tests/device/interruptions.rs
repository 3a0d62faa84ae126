//! The real binary, killed at random moments.

use fastrand::Rng;

use crate::phone;
use crate::support::available;
use crate::support::lists::{Incremental, package};
use crate::support::phone::UPDATER;

#[test]
fn a_killed_incremental_finishes_when_run_again() {
    if !available(&["strace"]) {
        return;
    }
    let mut kills = 0;
    for seed in 0..12 {
        let rng = &mut Rng::with_seed(seed);
        let (system, vendor) = (Incremental::random(rng, 150), Incremental::random(rng, 60));
        let mut phone = phone!(package(&[("system", &system), ("vendor", &vendor)]).bytes());
        phone.add_partition("system", &system.old);
        phone.add_partition("vendor", &vendor.old);
        let mut before = if seed % 2 == 0 {
            format!(
                "mount -t tmpfs -o size={} cache /cache\n",
                system.stash_blocks.max(vendor.stash_blocks) * 4096
            )
        } else {
            phone.add_empty_partition("cache", 16);
            "/usr/sbin/mke2fs -qt ext4 /dev/block/by-name/cache; mount /dev/block/by-name/cache /cache\n".into()
        };
        // Killing at the Nth system call, rather than after some time, hits the work on any machine.
        for _ in 0..6 {
            let (call, limit) = [("pwrite64", 40), ("fsync", 12)][rng.usize(..2)];
            let nth = rng.usize(1..limit);
            before += &format!(
                "strace -o /dev/null -e inject={call}:signal=KILL:when={nth} {UPDATER} || echo $?\n"
            );
        }
        let (seen, output) = phone.install_between(&before, "find /cache -type f");
        let is_warned = |line: &str| seed % 2 == 0 && line.starts_with("Warning: /cache is in RAM");
        assert!(
            seen.status == 0 && seen.screen().lines().all(is_warned),
            "{seen:?}"
        );
        assert!(
            output.lines().all(|line| line == "137"),
            "seed {seed}: {output}"
        );
        assert!(
            phone.partition("system") == system.new && phone.partition("vendor") == vendor.new,
            "seed {seed}"
        );
        kills += output.lines().count();
    }
    assert!(kills > 40, "{kills}");
}
