//! Properties and programs.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use super::effects::Effect;
use super::table::Table;
use super::{Builtin, Form, OnFailure};
use crate::android::{boot_settings, properties};
use crate::recovery::Cause;
use crate::script::MAX_STRING_SIZE;
use crate::session::{Call, Failure, Outcome, Value};
use crate::support::text::{as_path, shown, shown_path};

pub const FAMILY: Table = Table {
    title: "Properties and programs",
    entries: &[
        Builtin {
            name: "getprop",
            forms: &[Form::always("key")],
            summary: "Gives a system property of the recovery, or `\"\"` if it has none by that name.",
            differences: "reads the property store of every Android generation, and `.prop` files where there is none.",
            on_failure: OnFailure::Abort(Some(Cause::Arguments)),
            run: getprop,
        }
        .does(|arguments| Effect::ReadsProperty(arguments.at(0))),
        Builtin {
            name: "file_getprop",
            forms: &[Form::always("file, key")],
            summary: "Gives the first value of a key in a file of `key=value` lines, or `\"\"` if the file has none.",
            differences: "lines without `=` are skipped in every era, and the file may have a byte order mark or be UTF-16.",
            on_failure: OnFailure::Abort(Some(Cause::Read)),
            run: file_getprop,
        }
        .does(|arguments| Effect::ReadsFileProperty {
            file: arguments.at(0),
            key: arguments.at(1),
        }),
        Builtin {
            name: "add_slot_suffix",
            forms: &[Form::since(110, "name")],
            summary: "Appends the current slot's suffix, such as `_a`, if the device has slots.",
            differences: "",
            on_failure: OnFailure::Abort(Some(Cause::Arguments)),
            run: |call| {
                Ok(Value::Text(
                    [
                        call.text(0)?,
                        boot_settings::slot_suffix(call.session.system),
                    ]
                    .concat(),
                ))
            },
        }
        .does(|arguments| Effect::AddsSlotSuffix(arguments.at(0))),
        Builtin {
            name: "get_device_compatible",
            forms: &[Form::between(60, 60, "name")],
            summary: "Gives `\"OK\"` if the name is `ro.product.device`, ignoring `_32` and `_64` at the end of either, and otherwise `\"ERROR\"`.",
            differences: "stock also passed unrelated names.",
            on_failure: OnFailure::Abort(Some(Cause::Arguments)),
            run: get_device_compatible,
        }
        .does(|arguments| Effect::TestsDevice(arguments.at(0))),
        Builtin {
            name: "run_program",
            forms: &[Form::always("path, [argument]...")],
            summary: "Runs a program, without searching `PATH`, and gives its raw wait status: `\"0\"` for success, 256 times the exit status, or a signal's number. That is always true, so compare it. A program that cannot start gives `\"256\"`.",
            differences: "the program always gets `UPDATE_PACKAGE`.",
            on_failure: OnFailure::Abort(Some(Cause::Arguments)),
            run: run_program,
        }
        .does(|arguments| Effect::Runs(arguments.starting_at(0))),
    ],
};

fn getprop(call: &mut Call<'_, '_>) -> Outcome {
    let key = call.text(0)?;
    Ok(Value::Text(call.property(&key)))
}

fn file_getprop(call: &mut Call<'_, '_>) -> Outcome {
    let [file, key] = call.texts()?;
    let text = call.session.system.read(as_path(&file), MAX_STRING_SIZE)?;
    Ok(Value::Text(
        properties::find_in_file(&text, &key).unwrap_or_default(),
    ))
}

fn get_device_compatible(call: &mut Call<'_, '_>) -> Outcome {
    fn base(name: &[u8]) -> &[u8] {
        name.strip_suffix(b"_32")
            .or(name.strip_suffix(b"_64"))
            .unwrap_or(name)
    }
    let wanted = call.text(0)?;
    let device = call.property(b"ro.product.device");
    if !device.is_empty() && base(&wanted) == base(&device) {
        return Ok(Value::text("OK"));
    }
    call.report(
        Failure::new(format!(
            "this device is \"{}\", not \"{}\"",
            shown(device),
            shown(wanted)
        ))
        .routine(),
    );
    Ok(Value::text("ERROR"))
}

fn run_program(call: &mut Call<'_, '_>) -> Outcome {
    const CANNOT_START: i32 = 1 << 8;
    let path = as_path(&call.text(0)?).to_owned();
    let arguments: Vec<OsString> = call
        .texts_from(1)?
        .into_iter()
        .map(OsString::from_vec)
        .collect();
    let status = match call.session.programs().run(&path, &arguments, false) {
        Ok(exit) if exit.wait_status == 0 => 0,
        Ok(exit) => {
            // Scripts mount, unmount and probe with programs that they expect may fail.
            let failure = Failure::new(format!("{} {}", shown_path(&path), exit.describe()));
            let was_killed = exit.wait_status & 0x7f != 0;
            call.report(if was_killed {
                failure
            } else {
                failure.routine()
            });
            exit.wait_status
        }
        Err(error) => {
            let is_there = error.is_not_found() && call.session.system.kind(&path).is_some();
            let mut failure = Failure::from(error);
            if is_there {
                failure.message +=
                    "\nIts interpreter or loader is missing, or its first line ends in CRLF.";
            }
            call.report(failure);
            CANNOT_START
        }
    };
    Ok(Value::text(status.to_string()))
}
