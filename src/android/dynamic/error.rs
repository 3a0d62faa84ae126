//! What can go wrong with dynamic partitions, in the words that the screen shows.

use std::io;
use std::path::PathBuf;

use super::Name;
use super::name::NAME_SIZE;
use crate::device;
use crate::support::text::{shown, shown_path};

/// The most ops in a list. Real lists have a few dozen.
pub(super) const OP_LIMIT: usize = 4096;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Device(#[from] device::Error),
    #[error("{} has no dynamic partition metadata: {damage}", shown_path(.path))]
    NoMetadata { path: PathBuf, damage: Damage },
    #[error("super has no metadata, and the package's empty super image is unusable: {0}")]
    EmptyImage(Damage),
    #[error("op list line {line}, `{}`: {problem}", shown(.text))]
    Op {
        line: usize,
        text: Vec<u8>,
        problem: OpProblem,
    },
    #[error("the op list leaves {0}")]
    Unfit(Unfit),
    #[error("{} has {size} bytes, but the dynamic partition metadata needs {needed}", shown_path(.path))]
    SmallDevice {
        path: PathBuf,
        size: u64,
        needed: u64,
    },
    #[error("{} did not keep the metadata written at byte {offset}", shown_path(.path))]
    LostWrite { path: PathBuf, offset: u64 },
    #[error("there is no dynamic partition {name}; {} has {known}", shown_path(.path))]
    NoPartition {
        name: Name,
        path: PathBuf,
        known: String,
    },
    #[error("cannot map {0}: its size is 0")]
    Empty(Name),
    #[error("cannot map {name}: super has {problem}")]
    Unsafe { name: Name, problem: Unfit },
    #[error("cannot {action} {name}: its mapping is suspended")]
    Suspended { action: &'static str, name: Name },
    #[error("cannot unmap {name}: it is mounted at {}", shown_path(.point))]
    Mounted { name: Name, point: PathBuf },
    #[error("cannot {action} {name}: {}", mapper_reason(.source))]
    Mapper {
        action: &'static str,
        name: Name,
        source: io::Error,
    },
}

impl Error {
    /// Whether a later op list may make what was asked for.
    pub(crate) fn is_absence(&self) -> bool {
        matches!(
            self,
            Self::NoMetadata { .. } | Self::NoPartition { .. } | Self::Empty(_)
        )
    }

    /// What the user can do, where the message leaves that open.
    pub(crate) fn cure(&self) -> Option<&'static str> {
        matches!(self, Self::NoMetadata { .. }).then_some(
            "Get the ROM's super_empty.img, run `fastboot wipe-super super_empty.img`, and install again.",
        )
    }
}

fn mapper_reason(error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::Unsupported => "this system has no device-mapper".into(),
        _ => device::reason(error),
    }
}

/// Why bytes are not geometry or metadata.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    #[error("the {0} is missing")]
    Missing(&'static str),
    #[error("the {0} is cut short")]
    Truncated(&'static str),
    #[error("the {0} fails its checksum")]
    Checksum(&'static str),
    #[error("version {0}.{1} is not one of 10.0 to 10.2")]
    Version(u16, u16),
    #[error("the {0} cannot be {1}")]
    Field(&'static str, u64),
    #[error("slot {slot} is needed, but the slot count is {count}")]
    Slot { slot: u32, count: u32 },
    #[error("the name `{0}` is empty, too long or used twice")]
    Name(Name),
}

/// Why an op cannot be read or run.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum OpProblem {
    #[error("unknown op")]
    Unknown,
    #[error("expected `{0}`")]
    Usage(&'static str),
    #[error("{} is not a size in bytes", shown(.0))]
    Size(Vec<u8>),
    #[error("the list has more than the limit of {OP_LIMIT} ops")]
    TooMany,
    #[error("the name {0} must have at most {NAME_SIZE} bytes, none of them NUL")]
    BadName(Name),
    #[error("there is no partition {0}")]
    NoPartition(Name),
    #[error("there is no group {0}")]
    NoGroup(Name),
    #[error("partition {0} already exists")]
    PartitionExists(Name),
    #[error("group {0} already exists")]
    GroupExists(Name),
    #[error("the default group cannot be resized")]
    DefaultGroup,
    #[error("group {group} still holds {partition}")]
    GroupInUse { group: Name, partition: Name },
    #[error("group {group} would hold {needed} bytes, over its limit of {limit}")]
    GroupFull {
        group: Name,
        needed: u64,
        limit: u64,
    },
    #[error("{name} in group {group} needs {needed} more bytes, but super has {free} free")]
    SuperFull {
        name: Name,
        group: Name,
        needed: u64,
        free: u64,
    },
}

/// Why metadata must not be written or used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unfit {
    #[error("group {group} with {used} bytes, over its limit of {limit}")]
    Group { group: Name, used: u64, limit: u64 },
    #[error("{size} bytes of metadata, but super has room for {room}")]
    Size { size: usize, room: u32 },
    #[error("a part of {partition} outside the usable area of {device}")]
    Outside { partition: Name, device: Name },
    #[error("{0} and {1} on the same sectors")]
    Overlap(Name, Name),
}
