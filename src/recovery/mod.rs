//! The contract with recovery: arguments, the command pipe and exit statuses.

mod bar;
mod invocation;
mod pipe;
mod twrp;

pub use invocation::{Invocation, USAGE, UsageError};
pub use pipe::Pipe;
pub(crate) use twrp::is_twrp;

/// The exit statuses of the classic updater. Recovery shows the number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Success = 0,
    BadArguments = 1,
    BadApiVersion = 2,
    PackageUnreadable = 3,
    ScriptAbsent = 4,
    ScriptUnreadable = 5,
    ScriptRejected = 6,
    Aborted = 7,
}

/// Why an install failed, in the numbers that Android's update statistics use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Arguments = 100,
    Stash = 101,
    Open = 102,
    Read = 104,
    Write = 105,
    Sync = 106,
    Repair = 107,
    Rename = 109,
    Symlink = 110,
    Metadata = 111,
    Tune2fs = 112,
    Reboot = 113,
    Extract = 114,
    Patch = 115,
    HashTree = 116,
    Eio = 117,
    Vendor = 200,
}

impl Cause {
    pub(crate) fn numbered(number: u64) -> Option<Self> {
        use Cause::*;
        let files = [Open, Read, Write, Sync, Rename, Symlink, Metadata, Extract];
        let others = [
            Arguments, Stash, Repair, Tune2fs, Reboot, Patch, HashTree, Eio, Vendor,
        ];
        files
            .into_iter()
            .chain(others)
            .find(|&cause| cause as u64 == number)
    }

    /// Whether the fault may be gone after a reboot.
    pub fn deserves_retry(self) -> bool {
        matches!(self, Self::Patch | Self::Eio)
    }
}
