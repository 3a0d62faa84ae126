//! Which program goes into the zip as its updater.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use crate::device::{Linux, System};
use crate::host::check::program::{self, Arch, Program};
use crate::support::text::shown_path;

const DEFAULT_ARCH: Arch = Arch::Aarch64;
const ADVICE: &str = "Choose another with --arch ARCH or --updater PATH.";

#[derive(clap::Args)]
#[group(id = "choice")]
pub struct Options {
    /// Embed update-binary-ARCH, from beside this tool or from ./dist [default: for a zip, the CPU
    /// of its updater; a folder keeps its own; else aarch64]
    #[arg(long)]
    arch: Option<Arch>,
    /// Embed this static program as update-binary
    #[arg(long, value_name = "PATH")]
    updater: Option<PathBuf>,
}

impl Options {
    pub fn name_one(&self) -> bool {
        self.arch.is_some() || self.updater.is_some()
    }

    /// Whether it may have functions that ours lacks.
    pub fn is_custom(&self) -> bool {
        self.updater.is_some()
    }

    /// Without options, it is for the CPU of `predecessor`.
    pub fn load(&self, predecessor: Option<Program>) -> Result<Vec<u8>> {
        let (path, arch) = match (&self.updater, self.arch) {
            (Some(path), arch) => (path.clone(), arch),
            (None, Some(arch)) => (find(arch)?, Some(arch)),
            (None, None) => {
                let arch = predecessor.map_or(Ok(DEFAULT_ARCH), arch_of)?;
                (find(arch)?, Some(arch))
            }
        };
        let bytes = (&Linux as &dyn System).read(&path, program::MAX_SIZE)?;
        require_usable(&bytes, &shown_path(&path), arch, false)?;
        Ok(bytes)
    }
}

pub fn require_usable(
    bytes: &[u8],
    name: &str,
    arch: Option<Arch>,
    may_be_script: bool,
) -> Result<()> {
    let problem = match Program::identify(bytes) {
        Program::Script if !may_be_script => Some("is a script, not a static program".to_owned()),
        program => program.problem(arch),
    };
    match problem {
        Some(problem) => bail!("the updater {name} {problem}.\n{ADVICE}"),
        None => Ok(()),
    }
}

fn arch_of(program: Program) -> Result<Arch> {
    let Program::Elf { machine, .. } = program else {
        bail!("the zip's updater is not a program, so its CPU is unknown.\n{ADVICE}");
    };
    Arch::with_machine(machine).with_context(|| {
        let name = program::machine_name(machine);
        format!(
            "the zip's updater is for {name}, and there is no build of ours for that.\n{ADVICE}"
        )
    })
}

fn find(arch: Arch) -> Result<PathBuf> {
    let name = format!("update-binary-{arch}");
    let beside_tool = std::env::current_exe().map(|tool| tool.with_file_name(&name));
    let mut places = beside_tool
        .into_iter()
        .chain([Path::new("dist").join(&name)]);
    match places.find(|path| path.is_file()) {
        Some(path) => Ok(path),
        None => bail!(
            "there is no {name} beside this tool or in ./dist. `cargo install` builds no updaters.\n\
             Copy it to one of those from a release archive, which `scripts/release` makes,\n\
             or build it with `scripts/build {arch}` in edify's source,\n\
             or name a static updater with --updater PATH."
        ),
    }
}
