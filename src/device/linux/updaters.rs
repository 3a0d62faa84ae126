//! Running another updater as a recovery would, with a pipe of its own.

use std::fs::File;
use std::io::{self, PipeReader, Read};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::poll::{PollFd, PollFlags, poll};

use crate::device::{Exit, Hookup, Program, Stream};

/// How often to look whether it has ended, while children that it left keep its pipes open.
const GLANCE_MILLISECONDS: u8 = 20;
/// All that a pipe holds, even with pages of 64 KiB.
const PIPE_CAPACITY: usize = 1 << 20;

type Listen<'a> = &'a mut dyn FnMut(Stream, &[u8]);

pub fn run(program: &Program<'_>, hookup: &Hookup<'_>, listen: Listen<'_>) -> io::Result<Exit> {
    let ((commands, command_end), (output, output_end)) = (io::pipe()?, io::pipe()?);
    fcntl(&command_end, FcntlArg::F_SETFD(FdFlag::empty()))?;
    let (before, after) = program.arguments.split_at(hookup.pipe_argument);
    let input = hookup.input.map(File::open).transpose()?;
    let mut child = Command::new(program.path)
        .args(before)
        .arg(command_end.as_raw_fd().to_string())
        .args(after)
        .envs(program.environment.iter().copied())
        .stdin(input.map_or(Stdio::null(), Stdio::from))
        .stdout(output_end)
        .spawn()?;
    drop(command_end);
    let mut streams = vec![(Stream::Pipe, commands), (Stream::Output, output)];
    // Without a number, the error cannot be taken for a failure to start.
    let status = follow(&mut child, &mut streams, hookup.patience, listen)
        .map_err(|error| io::Error::other(error.to_string()))?;
    Ok(Exit {
        wait_status: status.into_raw(),
        ..Exit::default()
    })
}

fn follow(
    child: &mut Child,
    streams: &mut Vec<(Stream, PipeReader)>,
    patience: Option<Duration>,
    listen: Listen<'_>,
) -> io::Result<ExitStatus> {
    let start = Instant::now();
    loop {
        if let Some(status) = child.try_wait()? {
            read_what_is_ready(streams, 0, listen)?;
            return Ok(status);
        }
        if let Some(patience) = patience.filter(|&patience| start.elapsed() > patience) {
            child.kill()?;
            child.wait()?;
            return Err(io::Error::other(format!(
                "it did not end within {} seconds",
                patience.as_secs()
            )));
        }
        // With both closed, it is about to end.
        let milliseconds = if streams.is_empty() {
            1
        } else {
            GLANCE_MILLISECONDS
        };
        read_what_is_ready(streams, milliseconds, listen)?;
    }
}

/// Drops the streams that have ended.
fn read_what_is_ready(
    streams: &mut Vec<(Stream, PipeReader)>,
    milliseconds: u8,
    listen: Listen<'_>,
) -> io::Result<()> {
    let mut polled = Vec::from_iter(
        streams
            .iter()
            .map(|(_, reader)| PollFd::new(reader.as_fd(), PollFlags::POLLIN)),
    );
    match poll(&mut polled, milliseconds) {
        Err(Errno::EINTR) => return read_what_is_ready(streams, milliseconds, listen),
        result => result?,
    };
    let ready = Vec::from_iter(polled.iter().map(|polled| polled.any().unwrap_or(true)));
    for index in (0..streams.len()).rev().filter(|&index| ready[index]) {
        let ((stream, reader), mut buffer) = (&mut streams[index], vec![0; PIPE_CAPACITY]);
        match reader.read(&mut buffer)? {
            0 => _ = streams.remove(index),
            count => listen(*stream, &buffer[..count]),
        }
    }
    Ok(())
}
