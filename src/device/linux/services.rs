//! What init offers its descendants: sockets and inherited descriptors.

use std::fs;
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use nix::errno::Errno;
use nix::libc;
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr};

pub fn ask(path: &Path, request: &[u8], reply: &mut [u8], patience: Duration) -> io::Result<usize> {
    let (family, kind) = (AddressFamily::Unix, SockType::Stream);
    let mut stream = UnixStream::from(socket::socket(family, kind, SockFlag::SOCK_CLOEXEC, None)?);
    // Set first, because it also bounds connecting to a service that has stopped accepting.
    stream.set_write_timeout(Some(patience))?;
    stream.set_read_timeout(Some(patience))?;
    socket::connect(stream.as_raw_fd(), &UnixAddr::new(path)?)?;
    stream.write_all(request)?;
    let mut filled = 0;
    while filled < reply.len() {
        match stream.read(&mut reply[filled..]) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(filled)
}

pub fn duplicate(descriptor: RawFd) -> io::Result<fs::File> {
    // SAFETY: the call touches no memory, and fails cleanly if the descriptor is not open.
    let copy = Errno::result(unsafe { libc::fcntl(descriptor, libc::F_DUPFD_CLOEXEC, 0) })?;
    // SAFETY: the copy is new, so nothing else owns it.
    Ok(unsafe { fs::File::from_raw_fd(copy) })
}
