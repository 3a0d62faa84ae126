//! `edify check`: what is wrong with a script, a zip or a package folder.

mod aborts;
mod contents;
mod entries;
mod lints;
mod metadata;
mod nowhere;
mod own_updaters;
mod package;
mod partitions;
pub(super) mod program;
mod render;
mod report;
mod script;
mod stock;
mod zip_features;

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;

use super::input::{Input, foreign_form};
use super::terminal;
use crate::builtins::Functions;
use crate::builtins::effects::Effect;
use crate::device;
use crate::package::normal_name;
use crate::plan::Step;
use crate::script::MAX_SCRIPT_SIZE;
use crate::support::text::{as_path, shown_path};
use program::Arch;
use report::{Diagnostic, Report};
use script::Parsed;

const EXAMPLES: &str = "\
Examples:
  edify check update.zip --arch arm64
  edify check my-package/ other.zip
  edify check updater-script --stock 14
  edify check update.zip --format json";

/// Find the mistakes in scripts, zips and package folders
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// What to check
    #[arg(value_name = "SCRIPT|ZIP|FOLDER", required = true)]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    target: Target,
    /// How to print the findings
    #[arg(long, default_value = "text")]
    format: Format,
}

/// What the package is meant to run on.
#[derive(clap::Args, Default)]
pub struct Target {
    /// Warn if update-binary is for another CPU
    #[arg(long)]
    arch: Option<Arch>,
    /// Also report what this Android's own updater would refuse, such as 4.4, 7.1 or 14
    #[arg(long, value_name = "VERSION")]
    stock: Option<stock::Version>,
    /// Also warn of what Android's own generator does, such as leaving mounts and writes unchecked
    #[arg(long)]
    pedantic: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

pub fn run(arguments: Arguments) -> Result<ExitCode> {
    let mut reports = Vec::new();
    for path in &arguments.paths {
        let report = any(path, &arguments.target).unwrap_or_else(|error| {
            let mut report = Report::new(path);
            report.add(Diagnostic::error("unreadable", format!("{error:#}")));
            report
        });
        if let Format::Text = arguments.format {
            terminal::print(report.for_people(&io::stdout()))?;
        }
        reports.push(report);
    }
    if let Format::Json = arguments.format {
        terminal::print(render::as_json(&reports))?;
    }
    Ok(u8::from(reports.iter().any(Report::has_errors)).into())
}

fn any(path: &Path, target: &Target) -> Result<Report> {
    if path.is_dir() {
        return Ok(zip(path, path, target));
    }
    let saved = read_unless_zip(path).map_err(|error| {
        anyhow::anyhow!(
            "cannot read {}: {}",
            shown_path(path),
            device::reason(&error)
        )
    })?;
    let Some(saved) = saved else {
        return Ok(zip(path, path, target));
    };
    // A script that lies in its package's folder has that package's functions beside it.
    let is_packaged = |name: &[u8]| {
        !name.contains(&b'/')
            && path
                .with_file_name("functions")
                .join(as_path(name))
                .is_file()
    };
    let (script, mut report) = (Parsed::new(shown_path(path), saved), Report::new(path));
    let functions = Functions::default();
    lints::check(
        &script,
        &script.plan(&functions, &|_| true),
        &is_packaged,
        target,
        &mut report,
    );
    Ok(report)
}

/// Reads once from the start, since a script may come through a pipe.
fn read_unless_zip(path: &Path) -> io::Result<Option<Vec<u8>>> {
    let (mut file, mut saved) = (File::open(path)?, Vec::new());
    (&mut file).take(4).read_to_end(&mut saved)?;
    let is_named_zip = path
        .extension()
        .is_some_and(|end| end.eq_ignore_ascii_case("zip"));
    if is_named_zip || matches!(saved[..], [b'P', b'K', 1..=8, _]) {
        return Ok(None);
    }
    file.take(MAX_SCRIPT_SIZE as u64).read_to_end(&mut saved)?;
    Ok(foreign_form(&saved).is_none().then_some(saved))
}

/// Checks a zip, or a folder that stands for one. Diagnostics call it `label`.
pub(super) fn zip(path: &Path, label: &Path, target: &Target) -> Report {
    let mut report = Report::new(label);
    match Input::open(path) {
        Ok(input) => package::check(&input, path, label, target, &mut report),
        Err(error) => report.add(Diagnostic::error("unreadable", error)),
    }
    report
}

/// The entries that a script's block updates take their patches from.
pub(super) fn patch_entries(saved: &[u8]) -> Vec<Vec<u8>> {
    let script = Parsed::new(String::new(), saved.to_vec());
    let functions = Functions::default();
    let patches = |step: &Step<'_>| match &step.effect {
        Effect::Updates(update) | Effect::Verifies(update) => {
            update.patches.text().map(normal_name)
        }
        _ => None,
    };
    script
        .plan(&functions, &|_| true)
        .iter()
        .filter_map(patches)
        .collect()
}
