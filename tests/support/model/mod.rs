//! A device in memory, behind the seam, that can lose power or fail at any operation.

mod disk;
mod files;
mod mapper;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use edify::builtins::Functions;
use edify::install::{Options, install};
use edify::parallel::Resources;
use edify::recovery::Pipe;
use nix::errno::Errno;

#[allow(unused_imports)] // Each test program uses a part.
pub use disk::{Change, Disk, Program};

use super::pipe::{Recorder, Seen};

pub const PACKAGE: &str = "/tmp/package.zip";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Operation {
    Read,
    Write,
    Discard,
    /// Creating, renaming or removing.
    Naming,
    Sync,
}

/// An operation that is about to happen.
pub struct Event<'a> {
    pub operation: Operation,
    pub path: &'a Path,
    /// Whether this run has changed the file, or the names in the directory.
    pub has_changed: bool,
    /// What the operation before this one was on.
    pub previous: &'a Path,
    pub disk: &'a Disk,
}

pub enum Fate {
    Happens,
    /// Reports success and does nothing, as if the call were not in the code.
    Omitted,
    /// A write that shows in the page cache, and that the flash takes and drops.
    Dropped,
    Fails(Errno),
}

type Watcher = Box<dyn FnMut(&Event<'_>) -> Fate + Send>;

struct State {
    disk: Disk,
    watcher: Watcher,
    changed: BTreeSet<PathBuf>,
    previous: PathBuf,
    counts: BTreeMap<Operation, usize>,
    /// Each descriptor of a mapping's node holds a copy.
    openers: BTreeMap<PathBuf, Arc<()>>,
}

impl State {
    /// Returns whether the operation happens.
    fn announce(&mut self, operation: Operation, path: &Path) -> io::Result<bool> {
        match self.fate(operation, path) {
            Fate::Happens | Fate::Dropped => Ok(true),
            Fate::Omitted => Ok(false),
            Fate::Fails(errno) => Err(errno.into()),
        }
    }

    fn fate(&mut self, operation: Operation, path: &Path) -> Fate {
        *self.counts.entry(operation).or_default() += 1;
        let has_changed = self.changed.contains(path);
        match operation {
            Operation::Write | Operation::Discard => _ = self.changed.insert(path.into()),
            Operation::Naming => self.changed.extend(path.parent().map(Path::to_owned)),
            Operation::Read | Operation::Sync => {}
        }
        (self.watcher)(&Event {
            operation,
            path,
            has_changed,
            previous: &std::mem::replace(&mut self.previous, path.into()),
            disk: &self.disk,
        })
    }
}

/// One run's view of a [`Disk`].
#[derive(Clone)]
pub struct Model(Arc<Mutex<State>>);

impl Model {
    pub fn new(disk: Disk) -> Self {
        Self::watched(disk, |_| Fate::Happens)
    }

    /// The watcher decides each operation's fate, and may keep `event.disk.cut(..)` for a power cut
    /// or `event.disk.clone()` for a killed process.
    pub fn watched(disk: Disk, watcher: impl FnMut(&Event<'_>) -> Fate + Send + 'static) -> Self {
        let (changed, previous, counts, openers) = Default::default();
        Self(Arc::new(Mutex::new(State {
            disk,
            watcher: Box::new(watcher),
            changed,
            previous,
            counts,
            openers,
        })))
    }

    /// Also gives a function that returns every disk that a kill at one of these operations could have left.
    pub fn recording(disk: Disk, operation: Operation) -> (Self, impl FnOnce() -> Vec<Disk>) {
        let moments = Arc::new(Mutex::new(Vec::new()));
        let kept = moments.clone();
        let model = Self::watched(disk, move |event| {
            if event.operation == operation {
                kept.lock().unwrap().push(event.disk.clone());
            }
            Fate::Happens
        });
        (model, move || std::mem::take(&mut *moments.lock().unwrap()))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn disk(&self) -> Disk {
        self.state().disk.clone()
    }

    /// Looks at or changes the device from outside, unseen by the watcher.
    pub fn edit<T>(&self, action: impl FnOnce(&mut Disk) -> T) -> T {
        action(&mut self.state().disk)
    }

    pub fn count(&self, operation: Operation) -> usize {
        self.state().counts.get(&operation).copied().unwrap_or(0)
    }

    /// Options for the zip at [`PACKAGE`], on one thread so that runs repeat exactly.
    pub fn options() -> Options {
        let mut options = Options::new(&Self::new(Disk::default()), PACKAGE);
        options.resources = Resources {
            threads: 0,
            memory: 1 << 20,
        };
        options
    }

    pub fn install(&self, options: &Options) -> Seen {
        let recorder = Recorder::default();
        let mut pipe = Pipe::new(Box::new(recorder.clone()), 3, false);
        let status = install(self, options, &Functions::default(), &mut pipe);
        recorder.seen(status as i32)
    }
}
