//! An `update-binary` with one more function, written in Rust.
//!
//! `demo.has_magic(device, text)` gives `"t"` if the partition starts with the text.

use std::process::ExitCode;

use edify::builtins::Functions;
use edify::device::Access;
use edify::session::{Call, Outcome, Value};

fn has_magic(call: &mut Call<'_, '_>) -> Outcome {
    let (device, magic) = (call.path(0, "the device")?, call.required(1, "the text")?);
    let mut start = vec![0; magic.len()];
    // Any error aborts the script, with its message on the screen.
    call.session
        .system
        .open(device, Access::Read)?
        .read_at(&mut start, 0)?;
    Ok(Value::truth(start == magic))
}

fn main() -> ExitCode {
    let mut functions = Functions::default();
    functions
        .register("demo.has_magic", has_magic)
        .expect("no builtin has this name");
    edify::install::run_as_updater(&functions)
}
