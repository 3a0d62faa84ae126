//! Which program goes into the zip as update-binary.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use super::archive::{Content, Entry};
use crate::device::{Linux, System};
use crate::host::check::program::{self, Arch, Program};
use crate::support::text::shown_path;

const DEFAULT_ARCH: Arch = Arch::Aarch64;

/// `own` is the update-binary that the folder has, which may be a shell script.
pub fn choose(named: Option<&Path>, arch: Option<Arch>, own: Option<Entry>) -> Result<Entry> {
    let (path, arch, is_own) = match (named, arch, own.map(|entry| entry.content)) {
        (Some(path), _, _) => (path.to_owned(), arch, false),
        (None, None, Some(Content::Path(path))) => (path, None, true),
        (None, _, _) => {
            let arch = arch.unwrap_or(DEFAULT_ARCH);
            (find(arch)?, Some(arch), false)
        }
    };
    let bytes = (&Linux as &dyn System).read(&path, program::MAX_SIZE)?;
    let program = Program::identify(&bytes);
    let problem = match program {
        Program::Script if !is_own => Some("is a script, not a static program".to_owned()),
        _ => program.problem(arch),
    };
    if let Some(problem) = problem {
        bail!(
            "the updater {} {problem}.\nChoose another with --arch ARCH or --updater PATH.",
            shown_path(&path)
        );
    }
    Ok(Entry {
        is_executable: true,
        ..Entry::bytes(bytes)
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
            "there is no {name} beside this tool or in ./dist.\n\
             Build it with `scripts/build {arch}` in edify's source and copy it to one of those,\n\
             or name a static updater with --updater PATH."
        ),
    }
}
