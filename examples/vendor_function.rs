//! An `update-binary` with more functions, written in Rust. It also serves as a `vendor-updater`.

use std::process::ExitCode;

use edify::android::properties;
use edify::builtins::Functions;
use edify::device::Access;
use edify::session::{Blob, Call, Failure, MAX_BLOB_SIZE, Outcome, Value};

/// `demo.has_magic(device, text)` gives `"t"` if the partition starts with the text.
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

/// `demo.write_loader(device, [image])` writes a blob, or the entry that a string names, or `loader.bin`.
fn write_loader(call: &mut Call<'_, '_>) -> Outcome {
    let device = call.path(0, "the device")?;
    let image = match (call.count() > 1).then(|| call.value(1)).transpose()? {
        Some(Value::Blob(blob)) => blob,
        Some(Value::Text(name)) => Blob::Entry(name),
        None => Blob::Entry(b"loader.bin".into()),
    };
    let image = call.load(image, MAX_BLOB_SIZE)?;
    if image.is_empty() {
        return Err(Failure::new("the image is empty.\nE3009: No loader was written.").into());
    }
    call.session.pipe.print("Writing the loader...");
    let file = call.session.system.open(device, Access::Update)?;
    file.write_at(&image, 0)?;
    file.sync()?;
    call.session.pipe.wipe_cache();
    Ok(Value::truth(true))
}

/// `demo.note([text]...)` joins its arguments, writes them to the log, and gives them back.
fn note(call: &mut Call<'_, '_>) -> Outcome {
    let text = call.texts_from(0)?.concat();
    call.session.system.write_standard_output(&text);
    Ok(Value::Text(text))
}

/// `demo.attempt()` gives the device's name, followed by `:first` or `:retry`.
fn attempt(call: &mut Call<'_, '_>) -> Outcome {
    let device = properties::get(call.session.system, b"ro.product.device");
    let kind = if call.session.options.is_retry {
        ":retry"
    } else {
        ":first"
    };
    Ok(Value::Text(
        [device.unwrap_or_default(), kind.into()].concat(),
    ))
}

fn main() -> ExitCode {
    let mut functions = Functions::default();
    let registered = [
        functions.register("demo.has_magic", has_magic),
        functions.register("demo.write_loader", write_loader),
        functions.register("demo.note", note),
        functions.register("demo.attempt", attempt),
    ];
    assert!(
        registered.iter().all(Result::is_ok),
        "a builtin has one of these names"
    );
    edify::install::run_as_updater(&functions)
}
