//! Device-mapper, through its ioctls.

use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{fs, io, process, thread};

use nix::errno::Errno;
use nix::sys::stat::{Mode, SFlag, major, minor, mknod};
use nix::{libc, request_code_readwrite};

use crate::device::{Mapping, Segment};
use crate::support::text::as_path;

const CONTROL_NODES: [&str; 2] = ["/dev/device-mapper", "/dev/mapper/control"];
const LINKS: &str = "/dev/block/mapper";
const SECTOR: u64 = 512;

// Commands.
const CREATE: u8 = 3;
const REMOVE: u8 = 4;
const RESUME: u8 = 6;
const STATUS: u8 = 7;
const LOAD_TABLE: u8 = 9;

// Offsets in the kernel's `dm_ioctl`, which is the same on 32-bit and 64-bit systems.
const VERSION: usize = 0;
const DATA_SIZE: usize = 12;
const DATA_START: usize = 16;
const TARGET_COUNT: usize = 20;
const OPEN_COUNT: usize = 24;
const FLAGS: usize = 28;
const DEVICE: usize = 40;
const NAME: usize = 48;
const UUID: usize = 176;
const HEADER_SIZE: usize = 312;

/// The size of `dm_target_spec`.
const TARGET_SIZE: usize = 40;

// Flags.
const READ_ONLY: u32 = 1 << 0;
const SUSPENDED: u32 = 1 << 1;
const HAS_TABLE: u32 = 1 << 5;

/// A `dm_ioctl` and its targets. The kernel answers in place.
struct Message(Vec<u8>);

impl Message {
    fn about(name: &[u8]) -> io::Result<Self> {
        if name.is_empty() || name.contains(&0) || name.len() >= UUID - NAME {
            return Err(Errno::EINVAL.into());
        }
        let mut message = Self(vec![0; HEADER_SIZE]);
        message.set(VERSION, &4u32.to_ne_bytes());
        message.set(DATA_START, &(HEADER_SIZE as u32).to_ne_bytes());
        message.set(NAME, name);
        Ok(message)
    }

    fn with_table(name: &[u8], segments: &[Segment]) -> io::Result<Self> {
        let mut message = Self::about(name)?;
        message.set(TARGET_COUNT, &(segments.len() as u32).to_ne_bytes());
        let mut start = 0;
        for segment in segments {
            let (kind, parameters) = target_of(segment)?;
            let (at, sectors) = (message.0.len(), segment.length / SECTOR);
            let size = (TARGET_SIZE + parameters.len() + 1).next_multiple_of(8);
            message.0.resize(at + size, 0);
            message.set(at, &u64::to_ne_bytes(start));
            message.set(at + 8, &sectors.to_ne_bytes());
            // The distance to the next target.
            message.set(at + 20, &(size as u32).to_ne_bytes());
            message.set(at + 24, kind.as_bytes());
            message.set(at + TARGET_SIZE, parameters.as_bytes());
            start += sectors;
        }
        Ok(message)
    }

    fn set(&mut self, offset: usize, bytes: &[u8]) {
        self.0[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    fn get<const N: usize>(&self, offset: usize) -> [u8; N] {
        std::array::from_fn(|index| self.0[offset + index])
    }

    fn node(&self) -> Node {
        let link = |folder: &str, field: &[u8]| {
            let name = field
                .split(|&byte| byte == 0)
                .next()
                .filter(|name| !name.is_empty())?;
            Some(Path::new(LINKS).join(folder).join(as_path(name)))
        };
        let links = [
            link("", &self.0[NAME..UUID]),
            link("by-uuid", &self.0[UUID..HEADER_SIZE]),
        ];
        Node {
            number: u64::from_ne_bytes(self.get(DEVICE)),
            links: links.into_iter().flatten().collect(),
        }
    }
}

/// The kind of target, and its parameters.
fn target_of(segment: &Segment) -> io::Result<(&'static str, String)> {
    let Some((path, offset)) = &segment.source else {
        return Ok(("zero", String::new()));
    };
    let number = block_device_number(path)?;
    let (major, minor, sector) = (major(number), minor(number), offset / SECTOR);
    Ok(("linear", format!("{major}:{minor} {sector}")))
}

fn block_device_number(path: &Path) -> io::Result<u64> {
    let found = fs::metadata(path)?;
    if !found.file_type().is_block_device() {
        return Err(Errno::ENOTBLK.into());
    }
    Ok(found.rdev())
}

/// It need only differ from the UUID of every other mapping since the boot.
fn fresh_uuid(name: &[u8]) -> String {
    let now = SystemTime::now().duration_since(UNIX_EPOCH);
    let now = now.unwrap_or_default().as_nanos() as u64;
    let (name, process) = (crc32fast::hash(name), process::id());
    let mut uuid = format!("{name:08x}{process:08x}{now:016x}");
    for at in [8, 13, 18, 23] {
        uuid.insert(at, '-');
    }
    uuid
}

pub struct Control(fs::File);

impl Control {
    pub fn open() -> io::Result<Self> {
        for path in CONTROL_NODES {
            match fs::OpenOptions::new().read(true).write(true).open(path) {
                Ok(file) => return Ok(Self(file)),
                Err(error) => match error.raw_os_error() {
                    Some(libc::ENOENT | libc::ENODEV | libc::ENXIO) => {}
                    _ => return Err(error),
                },
            }
        }
        Err(io::ErrorKind::Unsupported.into())
    }

    fn send(&self, command: u8, mut message: Message) -> io::Result<Message> {
        message.set(DATA_SIZE, &(message.0.len() as u32).to_ne_bytes());
        let request = request_code_readwrite!(0xfd, command, HEADER_SIZE);
        // SAFETY: the kernel reads and writes at most the size that the message states, its own.
        Errno::result(unsafe { libc::ioctl(self.0.as_raw_fd(), request, message.0.as_mut_ptr()) })?;
        Ok(message)
    }

    pub fn find(&self, name: &[u8]) -> io::Result<Option<Mapping>> {
        let status = match self.send(STATUS, Message::about(name)?) {
            Err(error) if error.raw_os_error() == Some(libc::ENXIO) => return Ok(None),
            status => status?,
        };
        let flags = u32::from_ne_bytes(status.get(FLAGS));
        Ok(Some(if flags & HAS_TABLE == 0 {
            Mapping::Unfinished
        } else if flags & SUSPENDED != 0 {
            Mapping::Suspended
        } else {
            Mapping::Active {
                node: status.node().await_creation()?,
                read_only: flags & READ_ONLY != 0,
                in_use: i32::from_ne_bytes(status.get(OPEN_COUNT)) > 0,
            }
        }))
    }

    pub fn create(&self, name: &[u8], segments: &[Segment]) -> io::Result<PathBuf> {
        let table = Message::with_table(name, segments)?;
        let mut creation = Message::about(name)?;
        creation.set(UUID, fresh_uuid(name).as_bytes());
        let node = self.send(CREATE, creation)?.node();
        let activate = || {
            self.send(LOAD_TABLE, table)?;
            self.send(RESUME, Message::about(name)?)?;
            node.await_creation()
        };
        activate().inspect_err(|_| drop(self.remove(name)))
    }

    pub fn remove(&self, name: &[u8]) -> io::Result<()> {
        let node = self.send(STATUS, Message::about(name)?)?.node();
        self.send(REMOVE, Message::about(name)?)?;
        node.await_removal();
        Ok(())
    }
}

/// The node of a mapped device, which ueventd makes and deletes in its own time.
struct Node {
    number: u64,
    /// ueventd makes these after the node: one by name, and from Android 11 one by UUID.
    links: Vec<PathBuf>,
}

impl Node {
    fn path(&self) -> PathBuf {
        format!("/dev/block/dm-{}", minor(self.number)).into()
    }

    fn exists(&self) -> bool {
        block_device_number(&self.path()).is_ok_and(|number| number == self.number)
    }

    fn await_creation(&self) -> io::Result<PathBuf> {
        static HAS_WAITED: AtomicBool = AtomicBool::new(false);
        let has_waited = HAS_WAITED.swap(true, Relaxed);
        await_ueventd(|| self.exists() && !self.links.iter().any(|link| is_due(link, has_waited)));
        let path = self.path();
        if !self.exists() {
            fs::create_dir_all("/dev/block")?;
            let _ = fs::remove_file(&path);
            let mode = Mode::S_IRUSR | Mode::S_IWUSR;
            match mknod(&path, SFlag::S_IFBLK, mode, self.number) {
                Err(Errno::EEXIST) if self.exists() => {}
                made => made?,
            }
        }
        Ok(path)
    }

    /// The next mapping gets the same number, and a late ueventd would delete its node.
    fn await_removal(&self) {
        await_ueventd(|| !self.exists());
        if self.exists() {
            let _ = fs::remove_file(self.path());
        }
    }
}

/// Whether a link is still to come. ueventd makes a folder with its first link, so a missing folder
/// means that none will come only once an earlier mapping has waited for it.
fn is_due(link: &Path, has_waited: bool) -> bool {
    !link.exists() && (!has_waited || link.parent().is_some_and(Path::exists))
}

/// Waits a second at most, and not at all on a system without Android's control node.
fn await_ueventd(done: impl Fn() -> bool) {
    for _ in 0..200 {
        if done() || !Path::new(CONTROL_NODES[0]).exists() {
            return;
        }
        thread::sleep(Duration::from_millis(5));
    }
}

#[test]
fn only_the_first_mapping_waits_for_a_link_whose_folder_is_missing() {
    let root = tempfile::tempdir().unwrap();
    let link = root.path().join("by-uuid/1234");
    let due = || [false, true].map(|has_waited| is_due(&link, has_waited));
    assert_eq!(due(), [true, false]);
    fs::create_dir(link.parent().unwrap()).unwrap();
    assert_eq!(due(), [true, true]);
    fs::write(&link, "").unwrap();
    assert_eq!(due(), [false, false]);
}
