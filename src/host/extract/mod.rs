//! `edify extract`: a package's partition images, from an install that does nothing else.

mod decode;
mod follow;
mod images;
mod loose;
mod notes;
mod output;
mod prepare;
mod progress;
mod rivals;
mod unwrap;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Result, anyhow, bail};

use super::image::Image;
use super::input::Input;
use super::screen::Shared;
use super::simulation::survey::Survey;
use super::simulation::{self, Facts, MAX_STAGES, Settings, Simulation, image_in};
use super::terminal;
use crate::builtins::Functions;
use crate::device::Linux;
use crate::install::Options;
use crate::package::Package;
use crate::plan::{Planner, Step, Test};
use crate::recovery::{Pipe, Status};
use crate::script::Script;
use crate::session::Session;
use crate::support::text::shown_path;
use follow::{Findings, Follower};
use notes::Notes;
use output::Output;
use prepare::{answer_from_flags, first_variant, takes_patch_from_file, with_raw_data};
use progress::Progress;
use unwrap::Unwrapper;

const EXAMPLES: &str = "\
Examples:
  edify extract full.zip --out old/
  edify extract incremental.zip --source old/ --out new/
  edify extract rom/system.new.dat.br --out images/";

/// Write NAME.img for every partition in a full or incremental OTA
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// The package. Or, with no script, a folder of transfer lists and their data, or one of those files
    #[arg(value_name = "ZIP|FOLDER|FILE")]
    package: PathBuf,

    /// Where the images go. It is made if absent
    #[arg(long, value_name = "FOLDER")]
    out: PathBuf,

    /// The images that an incremental starts from, raw or sparse. They are never changed
    #[arg(long, value_name = "FOLDER")]
    source: Option<PathBuf>,

    /// Go on without an image that the script writes and the package lacks
    #[arg(long)]
    skip_absent: bool,

    #[command(flatten)]
    facts: Facts,
}

pub fn run(arguments: Arguments) -> Result<ExitCode> {
    let mut findings = Findings::default();
    let (input, script, has_own_script) = open(&arguments.package, &mut findings.notes)?;
    let (source, facts) = (&script.source, &arguments.facts);
    let planner = Planner {
        source,
        root: &script.root,
        functions: &Functions::default(),
    };
    let plan =
        planner.plan(&mut |step: &Step<'_>, _: &[Test]| answer_from_flags(step, source, facts));
    let steps = first_variant(&plan, &input.package);
    let survey = Survey::of_steps(&input.package, steps.iter().copied());
    let sources = find_sources(&survey, arguments.source.as_deref())?;
    let output = Output::new(&arguments.out, arguments.source.as_deref(), &input.files)?;
    survey
        .sizes
        .keys()
        .try_for_each(|name| output.check(name))?;
    let unwrapper = Unwrapper::new(output.scratch());
    let package = with_raw_data(input.package, &steps, &unwrapper, &mut findings.notes)?;
    let simulation = Simulation::open(Settings {
        folder: output.scratch().into(),
        package: arguments.package.clone(),
        facts: facts.clone(),
        survey: survey.clone(),
        lets_images_grow: true,
        sources: sources.clone(),
    })?;
    let job = Job {
        package: &package,
        planner,
        simulation: &simulation,
        unwrapper: &unwrapper,
        survey: &survey,
        facts,
        sources: &sources,
        skips_absent: arguments.skip_absent,
        has_patch_files: steps.iter().any(|step| takes_patch_from_file(&step.effect)),
        has_own_script,
    };
    job.run(&simulation, &mut findings)?;
    report(&arguments.package, findings, output)
}

fn report(package: &Path, findings: Findings, output: Output) -> Result<ExitCode> {
    let Findings { images, notes, .. } = findings;
    let about_files =
        notes.about_files(|name| images.iter().any(|it| it.eq_ignore_ascii_case(name)));
    for note in notes
        .lines
        .iter()
        .chain(about_files.iter().filter(|_| !images.is_empty()))
    {
        terminal::remark(format_args!("note: {note}"));
    }
    if images.is_empty() {
        let advice = about_files.unwrap_or("edify run shows what it does".into());
        bail!(
            "{} writes no partition image: {advice}",
            shown_path(package)
        );
    }
    for (path, size) in output.keep(images.iter())? {
        terminal::print(format_args!("{}  {size} bytes\n", shown_path(path)))?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Also says whether the script is the package's own, and no stand-in.
fn open(path: &Path, notes: &mut Notes) -> Result<(Input, Script, bool)> {
    let input = loose::open(path)?.map_or_else(|| Input::open(path), Ok)?;
    input.remark_on_omissions();
    let refusal = match input.script() {
        Ok(script) => return Ok((input, script, true)),
        Err(refusal) => refusal,
    };
    let is_scriptless = refusal.status == Status::ScriptAbsent || !input.kind.is_edify();
    let script = is_scriptless
        .then(|| loose::script_for(&input.package))
        .flatten();
    if !input.is_folder {
        notes.add("there is no edify script, so each image is named after its data, and raw ones are left out".into());
    }
    Ok((input, script.ok_or(refusal)?, false))
}

/// Opens every source that the update needs, or names all that are missing.
fn find_sources(survey: &Survey, folder: Option<&Path>) -> Result<BTreeMap<String, PathBuf>> {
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
    planner: Planner<'a>,
    simulation: &'a Simulation,
    unwrapper: &'a Unwrapper<'a>,
    survey: &'a Survey,
    facts: &'a Facts,
    sources: &'a BTreeMap<String, PathBuf>,
    skips_absent: bool,
    /// Whether a patch is read from a file, which must then really be extracted.
    has_patch_files: bool,
    has_own_script: bool,
}

impl Job<'_> {
    /// Goes through the script once for each of its stages.
    fn run(&self, simulation: &Arc<Simulation>, findings: &mut Findings) -> Result<()> {
        let functions = simulation.functions(self.package);
        let mut options = Options::new(&Linux, simulation::PACKAGE);
        options.record = Some(Arc::default());
        for _ in 0..MAX_STAGES {
            let progress = Shared::new(Progress::default());
            let mut pipe = Pipe::new(Box::new(progress.clone()), 3, false);
            let session = Session::new(
                self.simulation,
                self.package,
                &mut pipe,
                &options,
                &functions,
                self.planner.source,
            );
            let status = session.run(|session| Follower::run(self, session, &progress, findings));
            if let Some(error) = findings.error.take() {
                return Err(error);
            }
            if status != Status::Success {
                let mut screen = progress.0.borrow().lines().to_vec();
                // A stand-in's line numbers would mean nothing to the user.
                screen.retain(|line| self.has_own_script || !line.starts_with("Aborted at"));
                bail!("{}\n  {}", self.headline(findings), screen.join("\n  "));
            }
            // A reboot with no stage to go on from is the end of an install.
            if !simulation.take_reboot() || (!findings.has_set_stage && !findings.images.is_empty())
            {
                return Ok(());
            }
        }
        bail!("the script still reboots after {MAX_STAGES} stages")
    }

    fn headline(&self, findings: &Findings) -> String {
        let suspect = findings.suspect.as_ref();
        match suspect.and_then(|name| self.sources.get(&name.to_ascii_lowercase())) {
            Some(source) => format!("the update does not apply to {}:", shown_path(source)),
            None => "the extraction stopped:".into(),
        }
    }
}
