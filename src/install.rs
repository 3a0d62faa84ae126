//! An install from start to end: open the package, check its script, and run it under the plan's eye.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::Path;

use crate::builtins::{Functions, check_names};
use crate::device::{self, Linux, System};
use crate::package::Package;
use crate::plan::{Lookout, Planner};
use crate::recovery::{Invocation, Pipe, Status, USAGE, UsageError};
use crate::script::{self, MAX_SCRIPT_SIZE, Script};
pub use crate::session::Options;
use crate::session::Session;

/// Installs a package. Whatever goes wrong is said through the pipe.
pub fn install(
    system: &dyn System,
    options: &Options,
    functions: &Functions,
    pipe: &mut Pipe,
) -> Status {
    match read_package(system, &options.package) {
        Ok((package, script)) => {
            install_opened(system, &package, &script, options, functions, pipe)
        }
        Err(refusal) => decline(pipe, refusal),
    }
}

/// [`install`], for a package that is open and a script that is parsed.
pub(crate) fn install_opened(
    system: &dyn System,
    package: &Package,
    script: &Script,
    options: &Options,
    functions: &Functions,
    pipe: &mut Pipe,
) -> Status {
    let source = &script.source;
    if source.was_cleaned() {
        log::info!("the script has CRLF, a byte order mark or UTF-16, which stock updaters refuse");
    }
    let planner = Planner {
        source,
        root: &script.root,
        functions,
    };
    let lookout = Lookout::new(planner, options.plans_ahead);
    let session = Session::new(system, package, pipe, options, &lookout, source);
    // The vendor-updater is asked only now, under the session's limits on programs.
    if let Err(message) = check_names(&session, functions, script) {
        return decline(session.pipe, (Status::ScriptRejected, message));
    }
    session.run(|session| script::evaluate(session, source, &script.root, false))
}

fn decline(pipe: &mut Pipe, (status, message): (Status, String)) -> Status {
    pipe.print(message);
    pipe.print("Nothing was changed.");
    status
}

/// Opens a package and parses its script.
pub(crate) fn read_package(
    system: &dyn System,
    path: &Path,
) -> Result<(Package, Script), (Status, String)> {
    let failing = |status| move |error| (status, format!("Error: {error}"));
    let package = Package::open(system, path).map_err(failing(Status::PackageUnreadable))?;
    let entry = package
        .script_entry()
        .map_err(failing(Status::ScriptAbsent))?;
    let saved = package
        .read(entry, MAX_SCRIPT_SIZE as u64)
        .map_err(failing(Status::ScriptUnreadable))?;
    let script =
        Script::parse(saved).map_err(|rejected| (Status::ScriptRejected, rejected.report()))?;
    Ok((package, script))
}

/// All of `update-binary`'s `main`, for programs that add functions of their own.
pub fn run_as_updater(functions: &Functions) -> std::process::ExitCode {
    let arguments: Vec<OsString> = std::env::args_os().collect();
    let status = match arguments.get(1..).unwrap_or_default() {
        [flag] if flag == "--version" => answer(&format!("update-binary {}", crate::BUILD)),
        [flag] if flag == "--help" => answer(USAGE),
        _ => {
            start_log();
            log::info!("update-binary {}", crate::BUILD);
            run(&arguments, functions).unwrap_or_else(|error| refuse(&arguments, &error))
        }
    };
    (status as u8).into()
}

fn answer(text: &str) -> Status {
    let _ = writeln!(io::stdout(), "{text}");
    Status::Success
}

fn start_log() {
    env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("info"))
        .format(|out, record| match record.level() {
            log::Level::Info => writeln!(out, "{}", record.args()),
            level => writeln!(out, "{level}: {}", record.args()),
        })
        .init();
}

fn run(arguments: &[OsString], functions: &Functions) -> Result<Status, UsageError> {
    let mut invocation = Invocation::parse(arguments)?;
    let is_twrp = crate::recovery::is_twrp(&Linux, Path::new(&arguments[0]));
    // TWRP ends a line of its log only at a bare `ui_print`, which its screen leaves out.
    invocation.needs_line_ends |= is_twrp;
    let out = device::inherited_pipe(invocation.pipe)
        .map_err(|_| UsageError::Pipe(arguments[2].clone()))?;
    prepare_last_words(out, &invocation);
    let mut pipe = Pipe::new(Box::new(out), invocation.api, invocation.needs_line_ends);
    if is_twrp {
        pipe.leave_log_to_host();
    }
    let options = Options {
        is_retry: invocation.is_retry,
        ..Options::new(&Linux, invocation.package)
    };
    log::info!(
        "installing {} with {:?}",
        options.package.display(),
        options.resources
    );
    Ok(install(&Linux, &options, functions, &mut pipe))
}

/// Makes sure that neither a lack of memory nor a bug ends the install without a word.
fn prepare_last_words(out: &'static std::fs::File, invocation: &Invocation) {
    const ADVICE: &str = "The install is unfinished: do not reboot before one has succeeded.";
    let (api, needs_line_ends) = (invocation.api, invocation.needs_line_ends);
    let line_end = if needs_line_ends { "ui_print\n" } else { "" };
    let lines = ["Error: not enough memory. The updater had to stop.", ADVICE];
    let commands = lines.map(|line| format!("ui_print {line}\n{line_end}"));
    device::say_on_abort(
        invocation.pipe,
        commands.concat().into(),
        Status::Aborted as u8,
    );
    std::panic::set_hook(Box::new(move |panic| {
        let mut pipe = Pipe::new(Box::new(out), api, needs_line_ends);
        pipe.print(format!("Error: the updater {panic}\n{ADVICE}"));
        std::process::exit(Status::Aborted as i32);
    }));
}

/// Says what is wrong with the command line, on the screen too if it names a pipe.
fn refuse(arguments: &[OsString], error: &UsageError) -> Status {
    let number = arguments
        .get(2)
        .and_then(|pipe| pipe.to_str()?.parse().ok());
    match number.and_then(|number| device::inherited_pipe(number).ok()) {
        Some(out) => Pipe::new(Box::new(out), 3, true).print(format!("Error: {error}")),
        None => log::error!("{error}"),
    }
    log::info!("{USAGE}");
    error.status()
}
