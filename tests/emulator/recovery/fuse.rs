//! A read-only FUSE folder whose files can be opened by name, but which not even root can list.

use std::fs::File;
use std::io::{self, Read, Write};
use std::process::Command;

const LOOKUP: u32 = 1;
const FORGET: u32 = 2;
const GETATTR: u32 = 3;
const OPEN: u32 = 14;
const READ: u32 = 15;
const RELEASE: u32 = 18;
const FLUSH: u32 = 25;
const INIT: u32 = 26;
const OPENDIR: u32 = 27;
const INTERRUPT: u32 = 36;
const BATCH_FORGET: u32 = 42;

const ENOENT: i32 = 2;
const EIO: i32 = 5;
const EACCES: i32 = 13;
const ENOSYS: i32 = 38;

const FIRST_FILE_NODE: u64 = 2;
const VALID_SECONDS: u64 = 10;
const REQUEST_HEADER_SIZE: usize = 40;
const REPLY_HEADER_SIZE: usize = 16;

/// The files of a folder, by number.
pub trait Files {
    fn find(&self, name: &[u8]) -> Option<usize>;
    fn size(&self, file: usize) -> u64;
    fn read(&self, file: usize, offset: u64, length: u64) -> io::Result<Vec<u8>>;
}

/// Returns the device on which the kernel sends its requests.
pub fn mount(point: &str) -> io::Result<File> {
    let device = File::options().read(true).write(true).open("/dev/fuse")?;
    let options = "ro,nosuid,nodev,noexec,fd=0,rootmode=40000,user_id=0,group_id=0,max_read=65536";
    let mut mount = Command::new("mount");
    mount.args(["-t", "fuse", "-o", options, "/dev/fuse", point]);
    match mount.stdin(device.try_clone()?).status()?.success() {
        true => Ok(device),
        false => Err(io::Error::other("cannot mount FUSE")),
    }
}

pub fn serve(mut device: File, files: &dyn Files) -> io::Result<()> {
    let mut buffer = vec![0; 16 * 1024];
    loop {
        let length = device.read(&mut buffer)?;
        let (header, body) = buffer[..length].split_at(REQUEST_HEADER_SIZE);
        let (operation, request, node) = (u32_at(header, 4), &header[8..16], u64_at(header, 16));
        if matches!(operation, FORGET | BATCH_FORGET | INTERRUPT) {
            continue;
        }
        let (error, data) = match answer(operation, node, body, files) {
            Ok(data) => (0, data),
            Err(error) => (-error, Vec::new()),
        };
        let header = words(&[(REPLY_HEADER_SIZE + data.len()) as u32, error as u32]);
        match device.write_all(&[&header, request, &data].concat()) {
            // The process that asked was killed meanwhile.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            result => result?,
        }
    }
}

fn answer(operation: u32, node: u64, body: &[u8], files: &dyn Files) -> Result<Vec<u8>, i32> {
    match operation {
        // Version 7.22, the kernel's own read-ahead, no flags, and the smallest write size.
        INIT => Ok(words(&[7, 22, u32_at(body, 8), 0, 0, 4096])),
        LOOKUP => {
            let file = files.find(&body[..body.len() - 1]).ok_or(ENOENT)?;
            let node = FIRST_FILE_NODE + file as u64;
            let entry = longs(&[node, 0, VALID_SECONDS, VALID_SECONDS, 0]);
            Ok([entry, attributes(node, files)].concat())
        }
        OPENDIR => Err(EACCES),
        GETATTR => Ok([longs(&[VALID_SECONDS, 0]), attributes(node, files)].concat()),
        // Without FOPEN_KEEP_CACHE, each open drops the cached pages.
        OPEN => Ok(longs(&[0, 0])),
        READ => {
            let (offset, length) = (u64_at(body, 8), u32_at(body, 16));
            let file = (node - FIRST_FILE_NODE) as usize;
            files.read(file, offset, length.into()).map_err(|_| EIO)
        }
        FLUSH | RELEASE => Ok(Vec::new()),
        _ => Err(ENOSYS),
    }
}

/// The kernel's `fuse_attr`.
fn attributes(node: u64, files: &dyn Files) -> Vec<u8> {
    let (size, mode) = match node.checked_sub(FIRST_FILE_NODE) {
        Some(file) => (files.size(file as usize), 0o100444),
        None => (0, 0o040555),
    };
    let numbers = longs(&[node, size, size.div_ceil(512), 0, 0, 0]);
    [numbers, words(&[0, 0, 0, mode, 1, 0, 0, 0, 4096, 0])].concat()
}

fn words(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|it| it.to_ne_bytes()).collect()
}

fn longs(values: &[u64]) -> Vec<u8> {
    values.iter().flat_map(|it| it.to_ne_bytes()).collect()
}

fn u32_at(bytes: &[u8], offset: usize) -> u32 {
    u32::from_ne_bytes(*bytes[offset..].first_chunk().unwrap())
}

fn u64_at(bytes: &[u8], offset: usize) -> u64 {
    u64::from_ne_bytes(*bytes[offset..].first_chunk().unwrap())
}
