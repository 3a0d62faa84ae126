//! Installs that span reboots.

use super::effects::{Effect, Effects};
use super::numbers::integer;
use super::table::Table;
use super::{Builtin, Form, OnFailure};
use crate::android::bootloader_message::BootloaderMessage;
use crate::android::properties;
use crate::device::Access;
use crate::recovery::Cause;
use crate::session::{Call, Failure, Halt, Outcome, Session, Value};
use crate::support::text::{as_path, shown};

/// Settings that stock takes from the board's configuration when it is built.
const SETTINGS_ENTRY: &str = "META-INF/com/google/android/updater.prop";
const OFFSET_KEY: &str = "bootloader_message_offset";
const MOVED_MESSAGE: &str = "a board that moves the bootloader message needs a [setting](protocol.md#settings), not a rebuild.";

pub const FAMILY: Table = Table {
    title: "Stages",
    entries: &[
        Builtin {
            name: "get_stage",
            forms: &[Form::since(50, "misc_device")],
            summary: "Gives the stage that `set_stage` stored.",
            differences: MOVED_MESSAGE,
            on_failure: OnFailure::False,
            run: |call| {
                let device = call.text(0)?;
                Ok(Value::Text(
                    message(call.session, &device, Access::Read)?.stage()?,
                ))
            },
        }
        .does(|_| Effect::ReadsStage),
        Builtin {
            name: "set_stage",
            forms: &[Form::since(50, "misc_device, stage")],
            summary: "Stores the first 31 bytes of the stage in the bootloader message, and gives the device.",
            differences: MOVED_MESSAGE,
            on_failure: OnFailure::False,
            run: |call| {
                let [device, stage] = call.texts()?;
                message(call.session, &device, Access::Update)?.set_stage(&stage)?;
                Ok(Value::Text(device))
            },
        }
        .does(|arguments| Effect::SetsStage(arguments.at(0))),
        Builtin {
            name: "reboot_now",
            forms: &[Form::since(50, "misc_device, target")],
            summary: "Clears the bootloader message's command and reboots to `\"recovery\"`, or for `\"\"` from the boot partition. Aborts if the device does not reboot.",
            differences: "falls back to the system call when the property service does not act.",
            on_failure: OnFailure::False,
            run: reboot_now,
        }
        .with(Effects::Reboots(|arguments| {
            Effect::SetsStage(arguments.at(0))
        })),
    ],
};

fn message(
    session: &Session<'_>,
    device: &[u8],
    access: Access,
) -> Result<BootloaderMessage, Failure> {
    let package = session.package;
    let settings = package.entry(SETTINGS_ENTRY.as_bytes()).ok();
    let settings = settings
        .map(|entry| package.read(entry, 1 << 20))
        .transpose()?;
    let offset =
        match properties::find_in_file(&settings.unwrap_or_default(), OFFSET_KEY.as_bytes()) {
            None => 0,
            Some(text) => integer(&text).ok_or_else(|| {
                Failure::new(format!(
                    "{OFFSET_KEY} in updater.prop should be a number of bytes, not \"{}\"",
                    shown(&text)
                ))
            })?,
        };
    Ok(BootloaderMessage::open(
        session.system,
        as_path(device),
        offset,
        access,
    )?)
}

fn reboot_now(call: &mut Call<'_, '_>) -> Outcome {
    let [device, target] = call.texts()?;
    message(call.session, &device, Access::Update)?.clear_command()?;
    Err(match properties::reboot(call.session.system, &target) {
        Ok(()) => Halt::Rebooted.into(),
        Err(error) => call.halt(error, Some(Cause::Reboot)).into(),
    })
}
