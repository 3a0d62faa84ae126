//! The command line. Exit statuses: 0 fine, 1 the package has errors or the work failed, 2 usage.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;

use super::terminal;
use crate::support::text::shown_path;

const EXAMPLES: &str = "\
Examples:
  edify check update.zip                        Find mistakes before flashing
  edify show update.zip                         Say what it would do to a phone
  edify run update.zip                          Simulate the install
  edify extract ota.zip --out images/           Get the partition images
  edify pack ota.zip --out new.zip              Give an OTA our updater
  edify pack my-package/ --out update.zip       Zip a package folder
  edify pack --images images/ --out ota.zip     Generate a full OTA

Exit status: 0 fine, 1 the package has errors or the work failed, 2 wrong usage.";

/// Check, show, run, extract and pack Android recovery packages on a PC.
#[derive(Parser)]
#[command(name = "edify", version = crate::BUILD, after_help = EXAMPLES)]
struct CommandLine {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Check(super::check::Arguments),
    Show(super::show::Arguments),
    Run(super::run::Arguments),
    Extract(super::extract::Arguments),
    Pack(Box<super::pack::Arguments>),
    Screen(super::screen::Arguments),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(edify completions bash)")]
    Completions {
        shell: Shell,
    },
    /// Write the man pages into a folder
    #[command(after_help = "Example:\n  edify manual ~/.local/share/man/man1")]
    Manual {
        folder: PathBuf,
    },
}

/// Runs the command that the program's arguments name.
pub fn main() -> ExitCode {
    super::temporary::remove_on_interruption();
    let outcome = match CommandLine::parse().command {
        Command::Check(arguments) => super::check::run(arguments),
        Command::Show(arguments) => super::show::run(arguments),
        Command::Run(arguments) => super::run::run(arguments),
        Command::Extract(arguments) => super::extract::run(arguments),
        Command::Screen(arguments) => super::screen::run(arguments),
        Command::Pack(arguments) => super::pack::run(*arguments),
        Command::Completions { shell } => completions(shell),
        Command::Manual { folder } => manual(&folder),
    };
    outcome.unwrap_or_else(|error| {
        terminal::remark(format_args!("error: {error:#}"));
        ExitCode::FAILURE
    })
}

fn completions(shell: Shell) -> anyhow::Result<ExitCode> {
    // The generator panics when a write fails, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut CommandLine::command(), "edify", &mut script);
    terminal::print(String::from_utf8_lossy(&script))?;
    Ok(ExitCode::SUCCESS)
}

fn manual(folder: &Path) -> anyhow::Result<ExitCode> {
    // The pages' footers have room for the version alone.
    let command = CommandLine::command().version(env!("CARGO_PKG_VERSION"));
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(command, folder))
        .with_context(|| format!("cannot write into {}", shown_path(folder)))?;
    Ok(ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_options_are_consistent() {
        CommandLine::command().debug_assert();
    }
}
