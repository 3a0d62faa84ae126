//! Syncing on another thread while the writing goes on, so that little is left for the last sync.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, SyncSender};
use std::thread;

use crate::device::{Error, Result};
use crate::support::parallel::{Resources, lock};

/// A sync starts after about this many bytes.
const INTERVAL: u64 = 16 << 20;

pub struct Syncer<'a> {
    sync: &'a (dyn Fn() -> Result<()> + Sync),
    /// The kernel reports a lost write only once, so what an early sync hears is kept for the next.
    failure: &'a Mutex<Option<Error>>,
    written: AtomicU64,
    wake: SyncSender<()>,
}

impl Syncer<'_> {
    pub fn wrote(&self, bytes: u64) {
        let before = self.written.fetch_add(bytes, Relaxed);
        if before / INTERVAL != (before + bytes) / INTERVAL {
            // A request that is still waiting covers this one.
            let _ = self.wake.try_send(());
        }
    }

    /// Whether the next [`Self::sync`] is sure to fail. It does not wait for a sync under way.
    pub(crate) fn has_failed(&self) -> bool {
        self.failure
            .try_lock()
            .is_ok_and(|failure| failure.is_some())
    }

    /// Makes everything written so far durable.
    pub fn sync(&self) -> Result<()> {
        let mut failure = lock(self.failure);
        failure.take().map_or_else(self.sync, Err)
    }
}

/// Runs `work`, which writes about `total` bytes. It fails too if an early `sync` does.
pub fn write_behind<T, E: From<Error>>(
    resources: Resources,
    total: u64,
    sync: &(dyn Fn() -> Result<()> + Sync),
    work: impl FnOnce(&Syncer<'_>) -> std::result::Result<T, E>,
) -> std::result::Result<T, E> {
    let (failure, (wake, requests)) = (&Mutex::new(None), mpsc::sync_channel(1));
    let done = thread::scope(|scope| {
        if resources.threads > 0 && total > INTERVAL {
            // Without the thread, the last sync merely takes longer.
            let _ = thread::Builder::new().spawn_scoped(scope, move || {
                for () in requests {
                    let mut failure = lock(failure);
                    *failure = failure.take().or_else(|| sync().err());
                }
            });
        }
        work(&Syncer {
            sync,
            failure,
            written: AtomicU64::new(0),
            wake,
        })
    })?;
    lock(failure)
        .take()
        .map_or(Ok(done), |error| Err(error.into()))
}

#[test]
fn an_early_failure_is_never_lost_though_later_syncs_succeed() {
    use crate::device::Context;
    for asks_again in [false, true] {
        let (calls, (started, wait)) = (AtomicU64::new(0), mpsc::channel());
        let sync = || match calls.fetch_add(1, Relaxed) {
            0 => {
                started.send(()).unwrap();
                Err(std::io::Error::other("lost")).context("sync", "/a")
            }
            _ => Ok(()),
        };
        let outcome = write_behind(
            Resources {
                threads: 1,
                memory: 1,
            },
            2 * INTERVAL,
            &sync,
            |syncer| {
                syncer.wrote(INTERVAL);
                wait.recv().unwrap();
                if asks_again {
                    return Err(syncer.sync().unwrap_err());
                }
                Ok(())
            },
        );
        assert_eq!(outcome.unwrap_err().to_string(), "cannot sync /a: lost");
    }
}
