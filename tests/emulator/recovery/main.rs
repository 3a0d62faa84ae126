//! The emulator's recovery: takes one package from `adb sideload` and runs the updater inside it.
//!
//! `recovery PORT [BYTES]` talks to adb over the serial port PORT, and after BYTES of the package
//! waits for the cable to be pulled. It prints one event a line for `scripts/emulator`.
//! `recovery --properties FILE` serves the settings in FILE as the property store.
//!
//! It uses nothing but the standard library, so that one quick `rustc` run builds it for a guest.

mod adb;
mod fuse;
mod properties;
mod screen;

use std::fs::{self, File};
use std::io::{self, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};
use std::{env, thread};

use adb::Sideload;

const PACKAGE: &str = "/sideload/package.zip";
const UPDATER_ENTRY: &str = "META-INF/com/google/android/update-binary";
const UPDATER: &str = "/tmp/update-binary";

fn main() -> io::Result<()> {
    let mut arguments = env::args().skip(1);
    let port = arguments.next().expect("a serial port");
    if port == "--properties" {
        let settings = fs::read(arguments.next().expect("a file"))?;
        let store = properties::Store::new(&String::from_utf8_lossy(&settings));
        return fuse::serve(fuse::mount("/dev/__properties__")?, &store);
    }
    let cable_limit = arguments.next().map(|it| it.parse().expect("a byte count"));

    let port = File::options().read(true).write(true).open(port)?;
    println!("ready");
    let sideload = Arc::new(Mutex::new(Sideload::accept(port, cable_limit)?));

    let (device, served) = (fuse::mount("/sideload")?, Arc::clone(&sideload));
    thread::spawn(move || fuse::serve(device, &*served).expect("serving the package"));

    unpack_updater()?;
    let status = run_updater()?;
    let mut sideload = sideload.lock().unwrap();
    println!("wire {} {}", sideload.size(), sideload.transferred());
    println!("status {status}");
    sideload.finish();
    Ok(())
}

impl fuse::Files for Mutex<Sideload> {
    fn find(&self, name: &[u8]) -> Option<usize> {
        (name == b"package.zip").then_some(0)
    }

    fn size(&self, _: usize) -> u64 {
        self.lock().unwrap().size()
    }

    fn read(&self, _: usize, offset: u64, length: u64) -> io::Result<Vec<u8>> {
        self.lock().unwrap().read(offset, length)
    }
}

fn unpack_updater() -> io::Result<()> {
    let mut unzip = Command::new("/sbin/unzip");
    unzip.args(["-p", PACKAGE, UPDATER_ENTRY]);
    if !unzip.stdout(File::create(UPDATER)?).status()?.success() {
        println!("print Cannot unpack {UPDATER_ENTRY}");
        return Err(io::Error::other("no updater"));
    }
    fs::set_permissions(UPDATER, fs::Permissions::from_mode(0o755))
}

/// Returns the exit status, or 128 plus the fatal signal.
fn run_updater() -> io::Result<i32> {
    // The shell moves the pipe to descriptor 3, and the updater's own output to the log.
    let command = format!("exec {UPDATER} 3 3 {PACKAGE} 3>&1 1>&2");
    let mut shell = Command::new("/sbin/sh");
    shell.args(["-c", &command]).stdin(Stdio::null());
    let mut updater = shell.stdout(Stdio::piped()).spawn()?;
    let requests = screen::follow(BufReader::new(updater.stdout.take().unwrap()))?;
    let status = updater.wait()?;
    if status.success() && requests.wipe_cache {
        println!("print Wiping cache");
        let wipe = ["/cache", "-mindepth", "1", "-delete"];
        Command::new("find").args(wipe).status()?;
    }
    Ok(status
        .code()
        .or(status.signal().map(|it| 128 + it))
        .unwrap())
}
