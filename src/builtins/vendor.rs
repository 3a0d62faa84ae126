//! Functions that the package brings, as shell scripts or static programs.

use std::ffi::OsString;
use std::io::Read;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use crate::android::programs::Programs;
use crate::device::{Context, Exit, System};
use crate::images::Output;
use crate::package::{Entry, FUNCTIONS_FOLDER, Package};
use crate::session::{Call, Failure, MAX_BLOB_SIZE, Outcome, Session, Value};
use crate::support::text::{self, as_path};

const SCRATCH: &str = "/tmp/edify-function";

/// The entry that defines a function, if the package has one.
pub fn packaged_function<'a>(package: &'a Package, name: &[u8]) -> Option<&'a Entry> {
    let full_name = [FUNCTIONS_FOLDER.as_bytes(), name].concat();
    package
        .entry(&full_name)
        .ok()
        .filter(|entry| *entry.name == *full_name && !name.contains(&b'/'))
}

/// The files of one call, deleted when it ends.
struct Scratch<'a> {
    system: &'a dyn System,
    files: Vec<PathBuf>,
}

impl Scratch<'_> {
    fn add(
        &mut self,
        session: &Session<'_>,
        name: &[u8],
        data: &mut (dyn Read + Send),
        size: u64,
    ) -> Result<PathBuf, Failure> {
        self.system.make_directories(Path::new(SCRATCH))?;
        let path = Path::new(SCRATCH).join(as_path(name));
        self.system.remove_if_present(&path)?;
        self.files.push(path.clone());
        Output::open(self.system, &path, size, || Ok(()))?.write(
            data,
            size,
            session.options.resources,
        )?;
        Ok(path)
    }
}

impl Drop for Scratch<'_> {
    fn drop(&mut self) {
        self.files
            .iter()
            .for_each(|path| _ = self.system.remove_file(path));
        let _ = self.system.remove_directory(Path::new(SCRATCH));
    }
}

pub fn run(package: &Package, call: &mut Call<'_, '_>) -> Outcome {
    let entry = packaged_function(package, call.name())
        .ok_or_else(|| Failure::new("there is no such function"))?;
    // Arguments may call other packaged functions, so no file is made until all are evaluated.
    let mut values = Vec::new();
    for index in 0..call.count() {
        values.push(match call.value(index)? {
            Value::Blob(blob) => Value::Blob(call.present(blob)?),
            text => text,
        });
    }
    let session = &*call.session;
    let mut scratch = Scratch {
        system: session.system,
        files: Vec::new(),
    };
    let mut arguments = Vec::new();
    for (value, number) in values.into_iter().zip(1..) {
        arguments.push(match value {
            Value::Text(text) => OsString::from_vec(text),
            Value::Blob(blob) => {
                let (mut data, size) = blob.open(session.system, package)?;
                let name = [call.name(), format!(".argument{number}").as_bytes()].concat();
                scratch.add(session, &name, &mut data, size)?.into()
            }
        });
    }
    let saved = package.read(entry, MAX_BLOB_SIZE)?;
    let is_script = !saved.starts_with(b"\x7fELF");
    let code = if is_script {
        text::clean(&saved)
    } else {
        saved.as_slice().into()
    };
    let path = scratch.add(session, call.name(), &mut &code[..], code.len() as u64)?;
    session
        .system
        .set_mode(&path, 0o755)
        .context("set the mode of", &path)?;
    let programs = session.programs();
    if !is_script || has_interpreter(programs, &code) {
        match programs.run(&path, &arguments, true) {
            // Any other error may have come after the function began its work.
            Err(error) if is_script && error.source.raw_os_error().is_some() => {
                log::warn!("{error}")
            }
            exit => return answer(exit?),
        }
    }
    // The shell's place differs between recoveries, and one package should suit them all.
    let shell = programs.shell().ok_or_else(|| {
        Failure::new("no shell of this recovery starts. A mounted /system may hide it.")
    })?;
    arguments.insert(0, path.into());
    answer(programs.run(&shell, &arguments, true)?)
}

fn has_interpreter(programs: Programs<'_>, script: &[u8]) -> bool {
    let first_line = script
        .split(|&byte| byte == b'\n')
        .next()
        .unwrap_or_default();
    let interpreter = first_line
        .strip_prefix(b"#!")
        .and_then(|line| text::words(line).next());
    interpreter.map(as_path).is_some_and(|path| {
        programs.system.kind(path).is_some() && programs.rom_holding(path).is_none()
    })
}

fn answer(mut exit: Exit) -> Outcome {
    let errors = String::from_utf8_lossy(exit.stderr.trim_ascii());
    if !errors.is_empty() {
        log::info!("{errors}");
    }
    if exit.wait_status != 0 {
        let said = if errors.is_empty() {
            String::from_utf8_lossy(exit.stdout.trim_ascii())
        } else {
            errors
        };
        let lines: Vec<&str> = said.lines().collect();
        let message = lines[lines.len().saturating_sub(10)..].join("\n");
        let ending = format!("it {}", exit.describe());
        return Err(Failure::new(if message.is_empty() {
            ending
        } else {
            format!("{ending}:\n{message}")
        })
        .into());
    }
    while exit.stdout.pop_if(|last| *last == b'\n').is_some() {}
    Ok(Value::Text(exit.stdout))
}
