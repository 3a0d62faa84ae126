//! Finding and running the recovery's programs.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use crate::device::{self, Context, Exit, Hookup, Kind, Program, Stream, System, parent_of};
use crate::support::text::{shown, shown_path};

/// Where scripts mount a ROM. Its programs may start, but are linked against its own libraries.
const ROM_POINTS: [&str; 7] = [
    "/system",
    "/system_root",
    "/system_ext",
    "/vendor",
    "/product",
    "/odm",
    "/mnt",
];

/// A program that ran and failed, with its last words.
#[derive(Debug, thiserror::Error)]
#[error("{} {}{}", shown_path(.program), .exit.describe(), last_words(.exit))]
pub(crate) struct Refusal {
    program: PathBuf,
    exit: Exit,
}

impl Refusal {
    fn says_any_of(&self, phrases: &[&str]) -> bool {
        let output = String::from_utf8_lossy(&output_of(&self.exit)).to_ascii_lowercase();
        phrases.iter().any(|phrase| output.contains(phrase))
    }

    /// Whether the program's own code never ran.
    pub fn is_failure_to_start(&self) -> bool {
        matches!(self.exit.wait_status >> 8, 126 | 127)
            || self.says_any_of(&["cannot link", "error while loading shared", "link_image"])
    }

    /// Whether it did not understand its options, and so did nothing.
    pub fn is_about_usage(&self) -> bool {
        self.says_any_of(&["usage", "invalid option", "unknown option", "bad option"])
    }
}

fn output_of(exit: &Exit) -> Vec<u8> {
    [&exit.stdout[..], &exit.stderr].join(&b'\n')
}

fn last_words(exit: &Exit) -> String {
    let output = output_of(exit);
    let lines = output.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    let lines: Vec<&[u8]> = lines.filter(|line| !line.is_empty()).collect();
    let last = &lines[lines.len().saturating_sub(2)..];
    last.iter()
        .fold(String::new(), |all, line| all + "\n" + &shown(line))
}

/// One of the recovery's programs.
pub(crate) struct Tool {
    path: PathBuf,
    /// The mount point of a ROM that hides the place, so that the tool may not be there at all.
    beneath: Option<&'static Path>,
}

#[derive(Clone, Copy)]
pub(crate) struct Programs<'a> {
    pub system: &'a dyn System,
    /// Children get it as `UPDATE_PACKAGE`.
    pub package: &'a Path,
}

impl Programs<'_> {
    /// Runs a child the way that installers' scripts expect.
    pub fn run(&self, path: &Path, arguments: &[OsString], capture: bool) -> device::Result<Exit> {
        self.start(path, arguments, capture, None)
    }

    /// Runs another updater, with these variables added to the usual ones.
    pub fn run_updater(
        &self,
        path: &Path,
        arguments: &[OsString],
        variables: &[(&str, &OsStr)],
        hookup: &Hookup<'_>,
        listen: &mut dyn FnMut(Stream, &[u8]),
    ) -> device::Result<Exit> {
        log::info!("running {} with a pipe and {arguments:?}", shown_path(path));
        let environment = &[variables, &self.environment()].concat();
        let program = Program {
            path,
            arguments,
            environment,
            capture: false,
        };
        self.system
            .run_updater(&program, hookup, listen)
            .context("run", path)
    }

    fn environment(&self) -> [(&str, &OsStr); 1] {
        [("UPDATE_PACKAGE", self.package.as_os_str())]
    }

    fn start(
        &self,
        path: &Path,
        arguments: &[OsString],
        capture: bool,
        beneath: Option<&Path>,
    ) -> device::Result<Exit> {
        log::info!("running {} with {arguments:?}", shown_path(path));
        let program = Program {
            path,
            arguments,
            environment: &self.environment(),
            capture,
        };
        let exit = match beneath {
            Some(point) => self.system.run_beneath(point, &program),
            None => self.system.run(&program),
        };
        exit.context("run", path)
    }

    /// The point of the mounted ROM that `path` leads into, if any.
    pub fn rom_holding(&self, path: &Path) -> Option<&'static Path> {
        let filesystem = |path: &Path| Some(self.system.metadata(path).ok()?.filesystem);
        let real = self.system.canonical(path).ok();
        [Some(path), real.as_deref()]
            .into_iter()
            .flatten()
            .find_map(|path| {
                let mut points = ROM_POINTS.into_iter().map(Path::new);
                let point = points.find(|point| path.starts_with(point))?;
                let holder = parent_of(path).ancestors().find_map(filesystem);
                (holder != filesystem(Path::new("/"))).then_some(point)
            })
    }

    /// The programs with one of these names: where any era's recovery has them, then in `PATH`.
    pub fn find(&self, names: &[&str]) -> Vec<Tool> {
        let search_path = self.system.environment("PATH").unwrap_or_default();
        let mut directories = ["/system/bin", "/sbin"].map(PathBuf::from).to_vec();
        for directory in std::env::split_paths(&search_path) {
            if directory.is_absolute() && !directories.contains(&directory) {
                directories.push(directory);
            }
        }
        let paths = directories.iter().flat_map(|directory| {
            let join = |name| directory.join(OsStr::new(name));
            names.iter().map(join)
        });
        let tools = paths.filter_map(|path| {
            let beneath = self.rom_holding(&path);
            let may_be_there = beneath.is_some() || self.system.kind(&path) == Some(Kind::File);
            may_be_there.then_some(Tool { path, beneath })
        });
        tools.collect()
    }

    /// Runs a tool, and logs what it says. None means that it could not be started.
    pub fn run_tool(&self, tool: &Tool, arguments: &[OsString]) -> Option<Result<(), Refusal>> {
        let started = self.start(&tool.path, arguments, true, tool.beneath);
        let exit = started.inspect_err(|error| log::info!("{error}")).ok()?;
        log::info!("{}", String::from_utf8_lossy(output_of(&exit).trim_ascii()));
        if exit.wait_status == 0 {
            return Some(Ok(()));
        }
        let program = tool.path.clone();
        let refusal = Refusal { program, exit };
        (!refusal.is_failure_to_start()).then_some(Err(refusal))
    }

    /// Runs the first of these programs that starts, if any does.
    pub fn run_first(&self, names: &[&str], arguments: &[OsString]) -> Option<Result<(), Refusal>> {
        let tools = self.find(names);
        tools.iter().find_map(|tool| self.run_tool(tool, arguments))
    }

    /// The recovery's first shell that starts. One beneath a ROM would not see what is mounted.
    pub fn shell(&self) -> Option<PathBuf> {
        let last_resort = PathBuf::from("/bin/sh");
        let mut shells = self.find(&["sh"]);
        shells.push(Tool {
            beneath: self.rom_holding(&last_resort),
            path: last_resort,
        });
        let nothing = ["-c", ":"].map(OsString::from);
        let starts = |shell: &Tool| {
            shell.beneath.is_none() && matches!(self.run_tool(shell, &nothing), Some(Ok(())))
        };
        shells.into_iter().find(starts).map(|shell| shell.path)
    }
}
