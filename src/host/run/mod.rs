//! `edify run`: an install on a simulated phone.

mod report;

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;

use super::input::{Input, Refusal};
use super::screen::{Screen, Shared};
use super::simulation::survey::Survey;
use super::simulation::{self, Facts, Settings, Simulation};
use crate::builtins::{Functions, packaged_function};
use crate::device::Linux;
use crate::install::{Options, install_opened};
use crate::package::Package;
use crate::recovery::Pipe;
use crate::script::Script;
use crate::support::text::{shown, shown_path};

const EXAMPLES: &str = "\
Examples:
  edify run ota.zip --device phone/ --prop ro.product.device=bacon
  edify run firmware.zip --device phone/ --answer oppo.verify_trustzone=1

Exit status: 0 installed, 1 the folder is unusable, 2 wrong usage, else the updater's own.";

/// Simulate an install on a folder of partition images, files and properties
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// The package
    zip: PathBuf,

    /// The phone: NAME.img for each partition, files/ and device.prop. It is made if absent
    #[arg(long, value_name = "FOLDER")]
    device: PathBuf,

    #[command(flatten)]
    facts: Facts,

    /// Let your images grow, instead of taking their sizes as the partitions'
    #[arg(long)]
    grow: bool,

    /// The API version of the phone's recovery
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=3))]
    api: u8,

    /// List everything that changed or was pretended, however much it is
    #[arg(long)]
    all: bool,
}

pub fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let screen = Shared::new(Screen::new());
    let mut pipe = Pipe::new(Box::new(screen.clone()), arguments.api, false);
    let read = Input::open(&arguments.zip).and_then(|input| Ok((input.script()?, input)));
    let (script, input) = match read {
        Ok(read) => read,
        Err(Refusal { status, message }) => {
            pipe.print(format!("Error: {message}\nNothing was changed."));
            return Ok((status as u8).into());
        }
    };
    input.remark_on_omissions();
    let package = input.package;
    let simulation = Simulation::open(Settings {
        folder: arguments.device.clone(),
        package: arguments.zip,
        facts: arguments.facts,
        survey: Survey::of(&package, &script),
        lets_images_grow: arguments.grow,
        sources: BTreeMap::new(),
    })?;
    let functions = simulation.functions(&package);
    let options = Options::new(&Linux, simulation::PACKAGE);
    let status = install_opened(
        &*simulation,
        &package,
        &script,
        &options,
        &functions,
        &mut pipe,
    );
    let folder = shown_path(&arguments.device);
    let saved = simulation.close();
    saved.with_context(|| format!("cannot record the state of {folder}"))?;
    let report = report::Report {
        simulation: &simulation,
        folder,
        status,
        requests: screen.0.borrow_mut().finish()?,
        unknown_functions: unknown_functions(&package, &script, &functions),
        lists_all: arguments.all,
    };
    super::terminal::print(report.to_text())?;
    Ok((status as u8).into())
}

fn unknown_functions(
    package: &Package,
    script: &Script,
    functions: &Functions,
) -> BTreeSet<String> {
    let (source, mut names) = (&script.source, BTreeSet::new());
    let is_packaged = |name: &[u8]| packaged_function(package, name).is_some();
    let Ok(()) = script.root.try_visit::<Infallible>(&mut |expr| {
        if functions.check_name(source, expr, &is_packaged).is_err() {
            names.insert(shown(source.word(expr.span)));
        }
        Ok(())
    });
    names
}
