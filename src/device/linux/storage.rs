//! Open files and block devices.

use std::fs;
use std::io::{self, Seek, SeekFrom, Write};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, PosixFadviseAdvice, fallocate, posix_fadvise};
use nix::{libc, request_code_none};

use crate::device::{Access, Storage};

nix::ioctl_write_ptr_bad!(discard_blocks, request_code_none!(0x12, 119), [u64; 2]);
nix::ioctl_read_bad!(get_minimum_io, request_code_none!(0x12, 120), u32);
nix::ioctl_none!(flush_buffers, 0x12, 97);

pub struct Descriptor(pub fs::File);

impl Descriptor {
    pub fn open(path: &Path, access: Access) -> io::Result<Self> {
        let mut options = fs::OpenOptions::new();
        match access {
            Access::Read => options.read(true),
            Access::Update => options.read(true).write(true),
            Access::Create => options.write(true).create(true).truncate(true).mode(0o644),
        };
        // Opening a FIFO by mistake must not wait for ever. Files and disks ignore the flag.
        options.custom_flags(libc::O_NONBLOCK).open(path).map(Self)
    }

    fn is_block_device(&self) -> io::Result<bool> {
        Ok(self.0.metadata()?.file_type().is_block_device())
    }
}

fn signed(number: u64) -> io::Result<libc::off_t> {
    number.try_into().map_err(|_| Errno::EOVERFLOW.into())
}

impl Storage for Descriptor {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        loop {
            match self.0.read_at(buffer, offset) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => return result,
            }
        }
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        match self.0.write_all_at(data, offset) {
            Err(error) if error.kind() == io::ErrorKind::NotSeekable => (&self.0).write_all(data),
            result => result,
        }
    }

    fn size(&self) -> io::Result<u64> {
        if self.is_block_device()? {
            (&self.0).seek(SeekFrom::End(0))
        } else {
            Ok(self.0.metadata()?.len())
        }
    }

    fn sync(&self) -> io::Result<()> {
        match nix::unistd::fsync(&self.0) {
            // Character devices and kernel settings have nothing to sync.
            Err(Errno::EINVAL) => Ok(()),
            result => Ok(result?),
        }
    }

    fn discard(&self, range: Range<u64>) -> io::Result<bool> {
        if super::discards::are_forbidden() {
            return Ok(false);
        }
        let length = range.end - range.start;
        let result = if self.is_block_device()? {
            // SAFETY: BLKDISCARD reads two 64-bit numbers, which outlive the call.
            unsafe { discard_blocks(self.0.as_raw_fd(), &[range.start, length]) }.map(drop)
        } else {
            let hole = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
            fallocate(&self.0, hole, signed(range.start)?, signed(length)?)
        };
        match result {
            Ok(()) => Ok(true),
            Err(Errno::EOPNOTSUPP | Errno::ENOTTY | Errno::ENOSYS | Errno::EINVAL) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    fn release_cached(&self) {
        // Unlike BLKFLSBUF this waits for no write, so it cannot swallow an error that is due at a sync.
        let _ = posix_fadvise(&self.0, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
    }

    fn forget_cached(&self) -> io::Result<()> {
        // SAFETY: BLKFLSBUF takes no argument.
        if self.is_block_device()? && unsafe { flush_buffers(self.0.as_raw_fd()) }.is_ok() {
            return Ok(());
        }
        let advice = PosixFadviseAdvice::POSIX_FADV_DONTNEED;
        Ok(posix_fadvise(&self.0, 0, 0, advice)?)
    }

    fn uncached(&self, path: &Path) -> Option<Box<dyn Storage>> {
        if !self.is_block_device().ok()? {
            return None;
        }
        let direct = fs::OpenOptions::new()
            .read(true)
            .custom_flags(libc::O_DIRECT)
            .open(path);
        let direct =
            direct.inspect_err(|error| log::warn!("cannot read back {}: {error}", path.display()));
        Some(Box::new(Self(direct.ok()?)))
    }

    fn minimum_io_size(&self) -> Option<u32> {
        let mut size = 0;
        if self.is_block_device().ok()? {
            // SAFETY: BLKIOMIN fills one 32-bit number, which outlives the call.
            unsafe { get_minimum_io(self.0.as_raw_fd(), &mut size) }.ok()?;
        }
        (size != 0).then_some(size)
    }
}
