//! `edify extract`: a package's partition images, from an install that does nothing else.

mod output;
mod progress;
mod roles;
mod walk;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{anyhow, bail};

use super::image::Image;
use super::input::Input;
use super::screen::Shared;
use super::simulation::survey::Survey;
use super::simulation::{self, Facts, Settings, Simulation, image_in};
use super::terminal;
use crate::device::Linux;
use crate::install::Options;
use crate::package::Package;
use crate::recovery::{Pipe, Status};
use crate::script::Script;
use crate::session::Session;
use crate::support::text::shown_path;
use output::Output;
use progress::Progress;
use walk::{Findings, Walk};

/// Android's two-step packages have three.
const MAX_STAGES: usize = 8;

const EXAMPLES: &str = "\
Examples:
  edify extract full.zip --out old/
  edify extract incremental.zip --source old/ --out new/";

/// Write NAME.img for every partition in a full or incremental OTA
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// The package
    zip: PathBuf,

    /// Where the images go. It is made if absent
    #[arg(long, value_name = "FOLDER")]
    out: PathBuf,

    /// The images that an incremental starts from, raw or sparse. They are never changed
    #[arg(long, value_name = "FOLDER")]
    source: Option<PathBuf>,

    #[command(flatten)]
    facts: Facts,
}

pub fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let input = Input::open(&arguments.zip)?;
    let script = input.script()?;
    input.remark_on_omissions();
    let package = input.package;
    let survey = Survey::of(&package, &script);
    let sources = find_sources(&survey, arguments.source.as_deref())?;
    let output = Output::new(&arguments.out, arguments.source.as_deref(), &input.files)?;
    let mut names = survey.sizes.keys();
    names.try_for_each(|name| output.check(name))?;
    let simulation = Simulation::open(Settings {
        folder: output.scratch().into(),
        package: arguments.zip.clone(),
        facts: arguments.facts.clone(),
        survey: survey.clone(),
        lets_images_grow: true,
        sources: sources.clone(),
    })?;
    let job = Job {
        package: &package,
        script: &script,
        simulation: &simulation,
        survey: &survey,
        facts: &arguments.facts,
        sources: &sources,
    };
    let findings = job.run()?;
    for note in &findings.notes {
        terminal::remark(format_args!("note: {note}"));
    }
    if findings.images.is_empty() {
        let zip = shown_path(&arguments.zip);
        bail!("{zip} writes no partition image. For the files that it installs, use edify run");
    }
    for (path, size) in output.keep(findings.images.keys())? {
        terminal::print(format_args!("{}  {size} bytes\n", shown_path(path)))?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Opens every source that the update needs, or names all that are missing.
fn find_sources(
    survey: &Survey,
    folder: Option<&Path>,
) -> anyhow::Result<BTreeMap<String, PathBuf>> {
    let (mut sources, mut missing) = (BTreeMap::new(), String::new());
    for (key, needed) in &survey.sources {
        match folder.and_then(|folder| Some((folder, image_in(folder, &needed.name)?))) {
            Some((folder, name)) => {
                let path = folder.join(format!("{name}.img"));
                Image::open(&path).map_err(|error| anyhow!("{error}"))?;
                sources.insert(key.clone(), path);
            }
            None => missing += &format!("\n  {}.img: {}", needed.name, needed.contents),
        }
    }
    match folder {
        _ if missing.is_empty() => Ok(sources),
        None => bail!("this update is incremental. Give --source a folder with:{missing}"),
        Some(folder) => bail!(
            "this update is incremental, and {} lacks:{missing}",
            shown_path(folder)
        ),
    }
}

struct Job<'a> {
    package: &'a Package,
    script: &'a Script,
    simulation: &'a Arc<Simulation>,
    survey: &'a Survey,
    facts: &'a Facts,
    sources: &'a BTreeMap<String, PathBuf>,
}

impl Job<'_> {
    /// Goes through the script once for each of its stages.
    fn run(&self) -> anyhow::Result<Findings> {
        let (functions, mut findings) =
            (self.simulation.functions(self.package), Findings::default());
        let options = Options::new(&Linux, simulation::PACKAGE);
        for _ in 0..MAX_STAGES {
            let progress = Shared::new(Progress::default());
            let mut pipe = Pipe::new(Box::new(progress.clone()), 3, false);
            let (system, source) = (&**self.simulation, &self.script.source);
            let session = Session::new(
                system,
                self.package,
                &mut pipe,
                &options,
                &functions,
                source,
            );
            let status =
                session.run(|session| Walk::new(self, &mut findings, &progress).run(session));
            if status != Status::Success {
                let screen = progress.0.borrow().lines().join("\n  ");
                bail!("{}\n  {screen}", self.headline(&findings));
            }
            if !self.simulation.take_reboot() {
                return Ok(findings);
            }
        }
        bail!("the script still reboots after {MAX_STAGES} stages")
    }

    fn headline(&self, findings: &Findings) -> String {
        let suspect = findings.suspect.as_ref();
        match suspect.and_then(|name| self.sources.get(&name.to_ascii_lowercase())) {
            Some(source) => format!("the update does not apply to {}:", shown_path(source)),
            None => "the script stopped:".into(),
        }
    }
}
