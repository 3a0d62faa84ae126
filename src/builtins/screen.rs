//! The screen, and requests to recovery.

use super::effects::{Effect, Foreseen};
use super::numbers::{leading_integer, leading_number};
use super::table::Table;
use super::{Builtin, Form, OnFailure};
use crate::recovery::Cause;
use crate::session::{Call, Failure, Outcome, Value};

const SLOPPY_NUMBERS: &str =
    "from 8, a malformed number aborted. Here its numeric start counts, or 0.";
const ABORT: OnFailure = OnFailure::Abort(Some(Cause::Arguments));

pub const FAMILY: Table = Table {
    title: "The screen and recovery",
    entries: &[
        Builtin {
            name: "ui_print",
            forms: &[Form::always("[text]...")],
            summary: "Joins its arguments, shows them on the screen, and gives them back.",
            differences: "long lines are split, and empty text is a blank line in every era.",
            on_failure: ABORT,
            run: ui_print,
        }
        .does(|arguments| Effect::Says(Foreseen::joined(arguments.0))),
        Builtin {
            name: "show_progress",
            forms: &[Form::always("fraction, seconds")],
            summary: "Starts the next stretch of the progress bar, which fills by itself over the seconds unless they are 0. Gives the fraction.",
            differences: SLOPPY_NUMBERS,
            on_failure: ABORT,
            run: show_progress,
        }
        .does(|_| Effect::Nothing),
        Builtin {
            name: "set_progress",
            forms: &[Form::always("fraction")],
            summary: "Moves the bar within its stretch, from 0 to 1. Gives the fraction.",
            differences: SLOPPY_NUMBERS,
            on_failure: ABORT,
            run: set_progress,
        }
        .does(|_| Effect::Nothing),
        Builtin {
            name: "wipe_cache",
            forms: &[Form::since(41, "")],
            summary: "Asks recovery to wipe the cache after a successful install. Gives `\"t\"`.",
            differences: "",
            on_failure: ABORT,
            run: |call| {
                call.session.pipe.wipe_cache();
                Ok(Value::truth(true))
            },
        }
        .does(|_| Effect::WipesCacheLater),
        Builtin {
            name: "enable_reboot",
            forms: &[Form::since(50, "")],
            summary: "Lets the user reboot with the keys during the install. Gives `\"t\"`.",
            differences: "",
            on_failure: ABORT,
            run: |call| {
                call.session.pipe.enable_reboot();
                Ok(Value::truth(true))
            },
        }
        .does(|_| Effect::Nothing),
        Builtin {
            name: "write_firmware_image",
            forms: &[Form::between(16, 21, "file, kind")],
            summary: "Asks recovery to flash a `radio` or `hboot` image after a successful install. The file may be `PACKAGE:entry`. Gives the kind.",
            differences: "aborts under API 3, whose recoveries would flash nothing, and when the image is absent or damaged.",
            on_failure: OnFailure::Abort(Some(Cause::Write)),
            run: write_firmware_image,
        }
        .does(|arguments| Effect::FlashesLater {
            file: arguments.at(0),
            kind: arguments.at(1),
        }),
    ],
};

fn ui_print(call: &mut Call<'_, '_>) -> Outcome {
    let text = call.texts_from(0)?.concat();
    call.session.pipe.print(&text);
    call.keep_clues();
    Ok(Value::Text(text))
}

fn show_progress(call: &mut Call<'_, '_>) -> Outcome {
    let [fraction, seconds] = call.texts()?;
    call.session.pipe.start_progress(
        leading_number(&fraction),
        leading_integer(&seconds).unwrap_or(0),
    );
    Ok(Value::Text(fraction))
}

fn set_progress(call: &mut Call<'_, '_>) -> Outcome {
    let fraction = call.text(0)?;
    call.session.pipe.set_progress(leading_number(&fraction));
    Ok(Value::Text(fraction))
}

fn write_firmware_image(call: &mut Call<'_, '_>) -> Outcome {
    let (file, kind) = (call.required(0, "the file")?, call.required(1, "the kind")?);
    let session = &mut *call.session;
    if !session.pipe.takes_firmware() {
        return Err(Failure::new(
            "this recovery cannot flash firmware: that needs API version 1 or 2",
        )
        .into());
    }
    match file.strip_prefix(b"PACKAGE:") {
        Some(name) => session.package.check(session.package.entry(name)?)?,
        None => {
            _ = session.system.open(
                crate::support::text::as_path(&file),
                crate::device::Access::Read,
            )?
        }
    }
    session.pipe.request_firmware(&kind, &file);
    Ok(Value::Text(kind))
}
