//! Child processes.

use std::ffi::{CStr, CString};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;

use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};

use crate::device::{Exit, Program};

/// `hidden` is a mount point whose mounts the child is not to see.
pub fn run(program: &Program<'_>, hidden: Option<&Path>) -> io::Result<Exit> {
    // A bare name would be sought in PATH; scripts expect it to be relative to the directory.
    let mut command = Command::new(Path::new(".").join(program.path));
    command.arg0(program.path).args(program.arguments);
    command.envs(program.environment.iter().copied());
    if program.capture {
        command.stdin(Stdio::null());
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
    }
    if let Some(point) = hidden {
        let point = CString::new(point.as_os_str().as_bytes())?;
        let table = std::fs::read("/proc/self/mountinfo");
        let may_spread = table.map_or(true, |it| memchr::memmem::find(&it, b" shared:").is_some());
        // SAFETY: the closure only makes system calls, and allocates nothing.
        unsafe { command.pre_exec(move || unmount_privately(&point, may_spread)) };
    }
    let mut child = command.spawn()?;
    let (stdout, stderr) = (child.stdout.take(), child.stderr.take());
    let (stdout, stderr) = thread::scope(|scope| {
        let errors = thread::Builder::new().spawn_scoped(scope, || captured(stderr));
        let output = captured(stdout);
        let joined = |reader: thread::ScopedJoinHandle<'_, _>| {
            reader.join().expect("reading a pipe does not panic")
        };
        (output, errors.and_then(joined))
    });
    Ok(Exit {
        wait_status: child.wait()?.into_raw(),
        stdout: stdout?,
        stderr: stderr?,
    })
}

fn unmount_privately(point: &CStr, may_spread: bool) -> io::Result<()> {
    unshare(CloneFlags::CLONE_NEWNS)?;
    if may_spread {
        // Otherwise the updater would lose the mount too.
        let (private, none) = (MsFlags::MS_REC | MsFlags::MS_PRIVATE, None::<&CStr>);
        mount(none, c"/", none, private, none)?;
    }
    umount2(point, MntFlags::MNT_DETACH)?;
    while umount2(point, MntFlags::MNT_DETACH).is_ok() {}
    Ok(())
}

/// Closes the stream once it passes the limit, which ends a child that would print for ever.
fn captured(stream: Option<impl Read>) -> io::Result<Vec<u8>> {
    let limit = Exit::CAPTURE_LIMIT;
    let mut data = Vec::new();
    if let Some(stream) = stream {
        stream.take(limit + 1).read_to_end(&mut data)?;
    }
    if data.len() as u64 > limit {
        let problem = format!("it printed more than the limit of {limit} bytes");
        return Err(io::Error::other(problem));
    }
    Ok(data)
}
