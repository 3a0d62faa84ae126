//! Temporary files and folders, which go even if the user interrupts the work.

use std::fs;
use std::io;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use nix::sys::signal::{SigSet, Signal, raise};

use crate::support::parallel::lock;

/// What an interruption removes, oldest first. While it is locked, an interruption waits.
static LEFTOVERS: Mutex<Vec<Leftover>> = Mutex::new(Vec::new());

#[derive(PartialEq)]
enum Leftover {
    Whole(PathBuf),
    IfEmpty(PathBuf),
}

/// Makes Ctrl-C, a hang-up and `kill` clean up first. Call it before any thread starts.
pub(crate) fn remove_on_interruption() {
    let signals = [Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM];
    let signals = SigSet::from_iter(signals.into_iter().filter(|&it| !is_ignored(it)));
    let watch = move || {
        let Ok(signal) = signals.wait() else { return };
        let leftovers = lock(&LEFTOVERS);
        leftovers.iter().rev().for_each(Leftover::remove);
        // Dying of the signal tells a shell to stop its loop too.
        let _ = signals.thread_unblock().and_then(|()| raise(signal));
        std::process::exit(128 + signal as i32);
    };
    if signals.thread_block().is_ok() && std::thread::Builder::new().spawn(watch).is_err() {
        let _ = signals.thread_unblock();
    }
}

/// As under `nohup`. A thread that waits for a signal would get it all the same.
fn is_ignored(signal: Signal) -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (signal as u32 - 1) & 1 == 1)
}

impl Leftover {
    fn remove(&self) {
        const ATTEMPTS: usize = 100;
        match self {
            Self::IfEmpty(path) => _ = fs::remove_dir(path),
            Self::Whole(path) if !path.is_dir() => _ = fs::remove_file(path),
            // Other threads are still adding to it.
            Self::Whole(path) => _ = (0..ATTEMPTS).any(|_| fs::remove_dir_all(path).is_ok()),
        }
    }
}

/// Does `work` before any clean-up or not at all, so that it cannot bring back what was removed.
pub(crate) fn undisturbed<R>(work: impl FnOnce() -> R) -> R {
    let _leftovers = lock(&LEFTOVERS);
    work()
}

/// A file or folder that deletes itself when dropped, such as a `NamedTempFile` or a `TempDir`.
pub(crate) struct Temporary<T: AsRef<Path>>(Option<T>);

impl<T: AsRef<Path>> Temporary<T> {
    pub fn new(make: impl FnOnce() -> io::Result<T>) -> io::Result<Self> {
        let mut leftovers = lock(&LEFTOVERS);
        let made = make()?;
        leftovers.push(Leftover::Whole(made.as_ref().into()));
        Ok(Self(Some(made)))
    }

    /// Hands it to `publish`, which no interruption cuts short.
    pub fn finish<R>(mut self, publish: impl FnOnce(T) -> R) -> R {
        self.release(publish).expect("it is there until now")
    }

    fn release<R>(&mut self, take: impl FnOnce(T) -> R) -> Option<R> {
        let made = self.0.take()?;
        let (mut leftovers, own) = (lock(&LEFTOVERS), Leftover::Whole(made.as_ref().into()));
        leftovers.retain(|leftover| *leftover != own);
        Some(take(made))
    }
}

impl<T: AsRef<Path>> Deref for Temporary<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("it is there until it is finished")
    }
}

impl<T: AsRef<Path>> Drop for Temporary<T> {
    fn drop(&mut self) {
        self.release(drop);
    }
}

/// A folder for results, and its missing parents. Those that were made and stay empty go again.
pub(crate) struct MadeFolders(Vec<Leftover>);

impl MadeFolders {
    pub fn new(folder: &Path) -> io::Result<Self> {
        let absent = folder.ancestors().take_while(|ancestor| !ancestor.exists());
        let absent = Vec::from_iter(absent);
        let outermost_first = || absent.iter().rev().map(|&it| Leftover::IfEmpty(it.into()));
        let made = Self(outermost_first().collect());
        let mut leftovers = lock(&LEFTOVERS);
        leftovers.extend(outermost_first());
        let created = fs::create_dir_all(folder);
        drop(leftovers);
        created.map(|()| made)
    }
}

impl Drop for MadeFolders {
    fn drop(&mut self) {
        let mut leftovers = lock(&LEFTOVERS);
        leftovers.retain(|leftover| !self.0.contains(leftover));
        self.0.iter().rev().for_each(Leftover::remove);
    }
}
