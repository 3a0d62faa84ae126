//! Raw flash, through the MTD character devices.

use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::{fs, io};

use nix::errno::Errno;

use crate::device::Flash;

/// The kernel's `mtd_info_user`.
#[repr(C)]
#[derive(Default)]
pub struct Info {
    kind: u8,
    flags: u32,
    size: u32,
    erase_size: u32,
    write_size: u32,
    spare_size: u32,
    padding: u64,
}

nix::ioctl_read!(get_info, b'M', 1, Info);
nix::ioctl_write_ptr!(erase, b'M', 2, [u32; 2]);
nix::ioctl_write_ptr!(get_bad_block, b'M', 11, u64);

pub struct Mtd {
    file: fs::File,
    info: Info,
}

impl Mtd {
    pub fn open(number: u32) -> io::Result<Self> {
        let open = |path| fs::OpenOptions::new().read(true).write(true).open(path);
        let file = match open(format!("/dev/mtd/mtd{number}")) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                open(format!("/dev/mtd{number}"))
            }
            result => result,
        }?;
        let mut info = Info::default();
        // SAFETY: MEMGETINFO fills one `Info`, which has the kernel's layout.
        unsafe { get_info(file.as_raw_fd(), &mut info) }?;
        if info.erase_size == 0 {
            return Err(Errno::EINVAL.into());
        }
        Ok(Self { file, info })
    }
}

impl Flash for Mtd {
    fn size(&self) -> u64 {
        self.info.size.into()
    }

    fn erase_block_size(&self) -> u64 {
        self.info.erase_size.into()
    }

    fn is_bad(&self, offset: u64) -> io::Result<bool> {
        // SAFETY: MEMGETBADBLOCK reads one 64-bit offset, which outlives the call.
        match unsafe { get_bad_block(self.file.as_raw_fd(), &offset) } {
            Err(Errno::EOPNOTSUPP) => Ok(false),
            answer => Ok(answer? > 0),
        }
    }

    fn erase_block(&self, offset: u64) -> io::Result<()> {
        let start = u32::try_from(offset).map_err(|_| Errno::EOVERFLOW)?;
        // SAFETY: MEMERASE reads a start and a length, which outlive the call.
        unsafe { erase(self.file.as_raw_fd(), &[start, self.info.erase_size]) }?;
        Ok(())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.file.write_all_at(data, offset)
    }
}
