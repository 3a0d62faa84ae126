//! The parts of the seam that are not files: mounts, programs, raw flash, mappings and reboots.

use std::ffi::{OsStr, OsString};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::mount::MsFlags;

use super::Storage;

#[derive(Clone, Debug)]
pub struct Mount<'a> {
    pub source: &'a Path,
    pub point: &'a Path,
    pub filesystem: &'a str,
    pub flags: MsFlags,
    /// Options for the filesystem itself.
    pub data: &'a [u8],
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mounted {
    pub source: PathBuf,
    pub point: PathBuf,
    pub filesystem: String,
    pub read_only: bool,
}

#[derive(Clone, Debug)]
pub struct Program<'a> {
    /// Never sought in `PATH`.
    pub path: &'a Path,
    pub arguments: &'a [OsString],
    /// Added to the updater's own environment.
    pub environment: &'a [(&'a str, &'a OsStr)],
    /// Whether output comes back in [`Exit`], instead of going to recovery's log.
    pub capture: bool,
}

/// What an updater is started with, beyond what any [`Program`] is.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Hookup<'a> {
    /// Where among the arguments the number of its pipe is inserted.
    pub pipe_argument: usize,
    /// The file that it gets as standard input.
    pub input: Option<&'a Path>,
    /// After this long it is killed, which is an error.
    pub patience: Option<Duration>,
}

/// Where a running updater's bytes came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    Pipe,
    Output,
}

#[derive(Clone, Debug, Default)]
pub struct Exit {
    /// As `waitpid` reports it: 0 is success.
    pub wait_status: i32,
    pub stdout: Vec<u8>,
    pub stderr: Vec<u8>,
}

impl Exit {
    /// The most output that is captured from each stream. More is an error.
    pub const CAPTURE_LIMIT: u64 = 1 << 20;

    /// "exited with status 3", or "was killed by signal 9".
    pub fn describe(&self) -> String {
        match self.wait_status & 0x7f {
            0 => format!("exited with status {}", self.wait_status >> 8),
            signal => format!("was killed by signal {signal}"),
        }
    }
}

/// An MTD partition. Offsets are in bytes.
pub trait Flash {
    fn size(&self) -> u64;
    fn erase_block_size(&self) -> u64;
    fn is_bad(&self, offset: u64) -> io::Result<bool>;
    fn erase_block(&self, offset: u64) -> io::Result<()>;
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()>;
}

/// A stretch of a mapped device. Numbers are in bytes, and are multiples of 512.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segment {
    pub length: u64,
    /// The device and offset that hold it. Without one it reads as zeros and drops writes.
    pub source: Option<(PathBuf, u64)>,
}

/// What device-mapper holds under a name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Mapping {
    Active {
        node: PathBuf,
        read_only: bool,
        /// Mounted, or open in some process.
        in_use: bool,
    },
    Suspended,
    /// Created, but never given its segments.
    Unfinished,
}

fn unsupported<T>() -> io::Result<T> {
    Err(io::ErrorKind::Unsupported.into())
}

/// The defaults describe a machine that has nothing but files.
pub trait Machine: Send + Sync {
    fn mount(&self, _mount: &Mount<'_>) -> io::Result<()> {
        unsupported()
    }

    fn unmount(&self, _point: &Path) -> io::Result<()> {
        unsupported()
    }

    /// Every mount, oldest first.
    fn mounts(&self) -> io::Result<Vec<Mounted>> {
        Ok(Vec::new())
    }

    /// Runs a program to its end.
    fn run(&self, _program: &Program<'_>) -> io::Result<Exit> {
        unsupported()
    }

    /// Whether the machine has [`Self::run_updater`].
    fn runs_updaters(&self) -> bool {
        false
    }

    /// Runs another updater to its end, and hands its pipe and standard output to `listen` as they come.
    fn run_updater(
        &self,
        _program: &Program<'_>,
        _hookup: &Hookup<'_>,
        _listen: &mut dyn FnMut(Stream, &[u8]),
    ) -> io::Result<Exit> {
        unsupported()
    }

    /// Runs a program in a view of the files from which the mounts on `point` are gone.
    fn run_beneath(&self, _point: &Path, _program: &Program<'_>) -> io::Result<Exit> {
        unsupported()
    }

    /// Empties a partition on a machine that keeps no real filesystems. Others give None.
    fn pretend_format(&self, _device: &Path) -> Option<io::Result<()>> {
        None
    }

    /// Stops every later discard. An error means that those of child programs cannot be stopped.
    fn forbid_discards(&self) -> io::Result<()> {
        unsupported()
    }

    /// Such as `3.4.113-perf`.
    fn kernel_release(&self) -> Option<String> {
        None
    }

    /// An estimate of the bytes of memory that can be had.
    fn available_memory(&self) -> Option<u64> {
        None
    }

    fn environment(&self, _name: &str) -> Option<OsString> {
        None
    }

    /// Opens a copy of a descriptor that the updater was started with.
    fn open_inherited(&self, _descriptor: i32) -> io::Result<Box<dyn Storage>> {
        unsupported()
    }

    /// Sends a request to a Unix socket, and returns how much of `reply` was filled before the
    /// service hung up or `patience` ran out.
    fn ask_service(
        &self,
        _socket: &Path,
        _request: &[u8],
        _reply: &mut [u8],
        _patience: Duration,
    ) -> io::Result<usize> {
        unsupported()
    }

    /// The files that any process has open.
    fn open_files(&self) -> io::Result<Vec<PathBuf>> {
        Ok(Vec::new())
    }

    /// Opens the MTD partition with this number.
    fn open_flash(&self, _number: u32) -> io::Result<Box<dyn Flash>> {
        unsupported()
    }

    /// The mapped device of this name, if there is one.
    fn mapping(&self, _name: &[u8]) -> io::Result<Option<Mapping>> {
        unsupported()
    }

    /// Joins segments into a writable device, and returns its node. A failure leaves no mapping.
    fn create_mapping(&self, _name: &[u8], _segments: &[Segment]) -> io::Result<PathBuf> {
        unsupported()
    }

    /// Fails with `EBUSY` while the device is in use.
    fn remove_mapping(&self, _name: &[u8]) -> io::Result<()> {
        unsupported()
    }

    /// Recovery keeps standard output as its log.
    fn write_standard_output(&self, _text: &[u8]) {}

    fn sleep(&self, _duration: Duration) {}

    /// Reboots by the system call. Only a simulation returns with success.
    fn reboot(&self, _target: &[u8]) -> io::Result<()> {
        unsupported()
    }
}
