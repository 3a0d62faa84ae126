//! Rebooting through init's property service, which stops services and unmounts first.

use std::io;
use std::path::Path;
use std::time::Duration;

use super::area::{NAME_ROOM, VALUE_ROOM};
use super::get;
use crate::device::{System, reason};
use crate::support::text::shown;

const SOCKET: &str = "/dev/socket/property_service";
/// The newest inits also listen here, where requests do not queue behind ordinary ones.
const SYSTEM_SOCKET: &str = "/dev/socket/property_service_for_system";
const POWER_CONTROL: &[u8] = b"sys.powerctl";

const SET_FIXED: u32 = 1;
const SET_COUNTED: u32 = 0x0002_0001;
const CLOSE_WAIT: Duration = Duration::from_millis(250);
const REPLY_WAIT: Duration = Duration::from_secs(5);
/// An init from before Android 4.4 accepts the property and does nothing.
const SHUTDOWN_WAIT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot reboot to \"{}\": the name holds a NUL byte", shown(.0))]
    Target(Vec<u8>),
    #[error("cannot reboot: {}\nproperty service: {service}", reason(.source))]
    Failed { service: String, source: io::Error },
}

/// Reboots to `target`, such as `recovery`, or normally if it is empty.
///
/// Only a simulation returns with success.
pub fn reboot(system: &dyn System, target: &[u8]) -> Result<(), Error> {
    if target.contains(&0) {
        return Err(Error::Target(target.to_vec()));
    }
    let service = match set(system, POWER_CONTROL, &reboot_command(system, target)) {
        Ok(()) => {
            system.sleep(SHUTDOWN_WAIT);
            format!("no reboot within {} s", SHUTDOWN_WAIT.as_secs())
        }
        Err(error) => reason(&error),
    };
    log::info!("property service: {service}; rebooting by the system call");
    let rebooted = system.reboot(target);
    rebooted.map_err(|source| Error::Failed { service, source })
}

/// A device that started with its screen dark comes back that way, unless a person is needed.
fn reboot_command(system: &dyn System, target: &[u8]) -> Vec<u8> {
    let setting = get(system, b"ro.boot.quiescent").unwrap_or_default();
    let quiescent = matches!(&setting[..], b"1" | b"y" | b"yes" | b"on" | b"true")
        && !matches!(target, b"bootloader" | b"fastboot");
    let suffix: &[u8] = if quiescent { b",quiescent" } else { b"" };
    [b"reboot,", target, suffix].concat()
}

fn set(system: &dyn System, name: &[u8], value: &[u8]) -> io::Result<()> {
    if value.len() >= VALUE_ROOM {
        let (length, most) = (value.len(), VALUE_ROOM - 1);
        let problem = format!("the request has {length} bytes, and the most is {most}");
        return Err(io::Error::other(problem));
    }
    let version = get(system, b"ro.property_service.version");
    match version.and_then(|text| str::from_utf8(&text).ok()?.parse::<u32>().ok()) {
        Some(2..) => set_counted(system, SYSTEM_SOCKET, name, value)
            .or_else(|_| set_counted(system, SOCKET, name, value)),
        _ => set_fixed(system, name, value),
    }
}

/// The protocol of Android 8 and later.
fn set_counted(system: &dyn System, socket: &str, name: &[u8], value: &[u8]) -> io::Result<()> {
    let mut request = SET_COUNTED.to_le_bytes().to_vec();
    for field in [name, value] {
        request.extend((field.len() as u32).to_le_bytes());
        request.extend(field);
    }
    let mut reply = [0; 4];
    if system.ask_service(Path::new(socket), &request, &mut reply, REPLY_WAIT)? < reply.len() {
        return Err(io::Error::other("no reply"));
    }
    match u32::from_le_bytes(reply) {
        0 => Ok(()),
        code => Err(io::Error::other(format!("refused with code {code:#x}"))),
    }
}

/// The older protocol, whose only reply is to hang up.
fn set_fixed(system: &dyn System, name: &[u8], value: &[u8]) -> io::Result<()> {
    let mut request = SET_FIXED.to_le_bytes().to_vec();
    for (field, room) in [(name, NAME_ROOM), (value, VALUE_ROOM)] {
        request.extend(field.iter().chain(std::iter::repeat(&0)).take(room));
    }
    system.ask_service(Path::new(SOCKET), &request, &mut [0], CLOSE_WAIT)?;
    Ok(())
}
