//! The real device. Nothing here needs a system call newer than Linux 3.0.
#![allow(unsafe_code)]

mod allocator;
mod discards;
mod files;
mod flash;
mod last_words;
mod mapper;
mod memory;
mod mounts;
mod programs;
mod services;
mod storage;
mod updaters;

use std::ffi::{CString, OsString};
use std::io::Write;
use std::os::fd::{FromRawFd, RawFd};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs, io, thread};

use nix::errno::Errno;
use nix::libc;

use super::{
    Exit, Flash, Hookup, Machine, Mapping, Mount, Mounted, Program, Segment, Storage, Stream,
};

pub use allocator::Recycling;
pub(crate) use last_words::say_on_abort;

/// The running kernel.
#[derive(Clone, Copy, Debug, Default)]
pub struct Linux;

impl Machine for Linux {
    fn mount(&self, mount: &Mount<'_>) -> io::Result<()> {
        let (source, filesystem) = (Some(mount.source), Some(mount.filesystem));
        let mut outcome = Ok(());
        for data in discards::mount_options(mount.filesystem, mount.data) {
            outcome = nix::mount::mount(
                source,
                mount.point,
                filesystem,
                mount.flags,
                Some(&data[..]),
            );
            if outcome != Err(Errno::EINVAL) {
                break;
            }
        }
        Ok(outcome?)
    }

    fn unmount(&self, point: &Path) -> io::Result<()> {
        Ok(nix::mount::umount(point)?)
    }

    fn mounts(&self) -> io::Result<Vec<Mounted>> {
        Ok(mounts::parse(&fs::read("/proc/mounts")?))
    }

    fn run(&self, program: &Program<'_>) -> io::Result<Exit> {
        programs::run(program, None)
    }

    fn runs_updaters(&self) -> bool {
        true
    }

    fn run_updater(
        &self,
        program: &Program<'_>,
        hookup: &Hookup<'_>,
        listen: &mut dyn FnMut(Stream, &[u8]),
    ) -> io::Result<Exit> {
        updaters::run(program, hookup, listen)
    }

    fn run_beneath(&self, point: &Path, program: &Program<'_>) -> io::Result<Exit> {
        programs::run(program, Some(point))
    }

    fn forbid_discards(&self) -> io::Result<()> {
        discards::forbid()
    }

    fn kernel_release(&self) -> Option<String> {
        let names = nix::sys::utsname::uname().ok()?;
        Some(names.release().to_string_lossy().into())
    }

    fn available_memory(&self) -> Option<u64> {
        memory::available()
    }

    fn environment(&self, name: &str) -> Option<OsString> {
        env::var_os(name)
    }

    fn open_inherited(&self, descriptor: RawFd) -> io::Result<Box<dyn Storage>> {
        Ok(Box::new(storage::Descriptor(services::duplicate(
            descriptor,
        )?)))
    }

    fn ask_service(
        &self,
        socket: &Path,
        request: &[u8],
        reply: &mut [u8],
        patience: Duration,
    ) -> io::Result<usize> {
        services::ask(socket, request, reply, patience)
    }

    fn open_files(&self) -> io::Result<Vec<PathBuf>> {
        // Processes come and go meanwhile, so an unreadable one is skipped.
        let processes = fs::read_dir("/proc")?.flatten();
        let tables = processes.filter_map(|process| fs::read_dir(process.path().join("fd")).ok());
        let descriptors = tables.flatten().flatten();
        Ok(descriptors
            .filter_map(|descriptor| fs::read_link(descriptor.path()).ok())
            .collect())
    }

    fn open_flash(&self, number: u32) -> io::Result<Box<dyn Flash>> {
        Ok(Box::new(flash::Mtd::open(number)?))
    }

    fn mapping(&self, name: &[u8]) -> io::Result<Option<Mapping>> {
        mapper::Control::open()?.find(name)
    }

    fn create_mapping(&self, name: &[u8], segments: &[Segment]) -> io::Result<PathBuf> {
        mapper::Control::open()?.create(name, segments)
    }

    fn remove_mapping(&self, name: &[u8]) -> io::Result<()> {
        mapper::Control::open()?.remove(name)
    }

    fn write_standard_output(&self, text: &[u8]) {
        let mut out = io::stdout();
        // A lost log must not stop an install.
        let _ = out.write_all(text).and_then(|()| out.flush());
    }

    fn sleep(&self, duration: Duration) {
        thread::sleep(duration);
    }

    fn reboot(&self, target: &[u8]) -> io::Result<()> {
        let command = match target {
            [] => libc::LINUX_REBOOT_CMD_RESTART,
            _ => libc::LINUX_REBOOT_CMD_RESTART2,
        };
        let target = CString::new(target)?;
        nix::unistd::sync();
        let (magic, magic2) = (libc::LINUX_REBOOT_MAGIC1, libc::LINUX_REBOOT_MAGIC2);
        // SAFETY: the only pointer is to a NUL-terminated string that outlives the call.
        unsafe { libc::syscall(libc::SYS_reboot, magic, magic2, command, target.as_ptr()) };
        Err(io::Error::last_os_error())
    }
}

/// Borrows recovery's pipe for the rest of the process. Children inherit it on the same number.
pub fn inherited_pipe(descriptor: RawFd) -> io::Result<&'static fs::File> {
    // SAFETY: F_SETFD touches no memory, and fails cleanly if the descriptor is not open.
    Errno::result(unsafe { libc::fcntl(descriptor, libc::F_SETFD, 0) })?;
    // SAFETY: the descriptor is open, and the file is leaked, so it is never closed from here.
    Ok(Box::leak(Box::new(unsafe {
        fs::File::from_raw_fd(descriptor)
    })))
}
