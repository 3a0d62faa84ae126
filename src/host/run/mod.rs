//! `edify run`: an install on a simulated phone.

mod hints;
mod needs;
mod report;

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::{Arc, Mutex};

use anyhow::{Context, bail};
use tempfile::TempDir;

use super::choices::{Answers, Question};
use super::input::{Input, Refusal};
use super::screen::{Screen, Shared};
use super::simulation::survey::Survey;
use super::simulation::{self, Facts, MAX_STAGES, Settings, Simulation};
use super::temporary::Temporary;
use crate::builtins::Functions;
use crate::device::Linux;
use crate::install::{Options, install_opened};
use crate::plan::Planner;
use crate::recovery::{Pipe, Status};
use crate::script::{Kind, Script};
use crate::session::Record;
use crate::support::parallel::lock;
use crate::support::text::shown_path;
use hints::Hints;
use needs::Needs;
use report::Report;

const EXAMPLES: &str = "\
Examples:
  edify run ota.zip
  edify run my-package/ --device phone/ --assume
  edify run firmware.zip --prop ro.product.device=bacon --answer oppo.verify_trustzone=1

Exit status: 0 installed, 1 the folder is unusable, 2 wrong usage, else the updater's own.";

/// Simulate an install on a temporary phone, or on a folder of images, files and properties
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// The package
    #[arg(value_name = "ZIP|FOLDER")]
    package: PathBuf,

    /// The phone: NAME.img for each partition, files/ and device.prop. It is made if absent
    /// [default: a temporary one that the package is for]
    #[arg(long, value_name = "FOLDER")]
    device: Option<PathBuf>,

    /// Give unset properties values that pass the script's guards, as a temporary phone does
    #[arg(long)]
    assume: bool,

    #[command(flatten)]
    facts: Facts,

    /// Let your images grow, instead of taking their sizes as the partitions'
    #[arg(long)]
    grow: bool,

    /// The API version of the phone's recovery
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=3), overrides_with = "api")]
    api: u8,

    /// List everything that changed, failed or was pretended, however much it is
    #[arg(long)]
    all: bool,
}

pub fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let read = Input::open(&arguments.package).and_then(|input| Ok((input.script()?, input)));
    let (script, input) = match read {
        Ok(read) => read,
        Err(Refusal { status, message }) => {
            let mut pipe = Pipe::new(Box::new(Screen::new()), arguments.api, false);
            pipe.print(format!("Error: {message}\nNothing was changed."));
            return Ok((status as u8).into());
        }
    };
    input.remark_on_omissions();
    let job = Job {
        arguments: &arguments,
        input: &input,
        script: &script,
    };
    let status = match &arguments.device {
        Some(folder) => job.run(folder)?,
        None => {
            let folder = Temporary::new(|| TempDir::with_prefix("edify-phone-"));
            job.run(
                folder
                    .context("cannot make a temporary phone. Give --device a folder")?
                    .path(),
            )?
        }
    };
    Ok((status as u8).into())
}

struct Job<'a> {
    arguments: &'a Arguments,
    input: &'a Input,
    script: &'a Script,
}

impl Job<'_> {
    fn run(&self, folder: &Path) -> anyhow::Result<Status> {
        let Self {
            arguments,
            input,
            script,
        } = *self;
        let survey = Survey::of(&input.package, script);
        let simulation = Simulation::open(Settings {
            folder: folder.into(),
            package: arguments.package.clone(),
            facts: arguments.facts.clone(),
            survey: survey.clone(),
            lets_images_grow: arguments.grow,
            sources: BTreeMap::new(),
        })?;
        let planner = Planner {
            source: &script.source,
            root: &script.root,
            functions: &Functions::default(),
        };
        let mut needs = Needs::find(planner, &input.package, &simulation, &arguments.facts);
        let assumed = self.assume(&mut needs, &simulation);

        let (screen, record) = (Shared::new(Screen::new()), Arc::default());
        // A temporary phone is gone afterwards, so it does every stage now.
        let goes_on = needs.has_stages && arguments.device.is_none();
        let (status, has_next_stage) = self.install(&simulation, &screen, &record, goes_on)?;
        let saved = simulation.close();
        saved.with_context(|| format!("cannot record the state of {}", shown_path(folder)))?;
        let (requests, record) = (screen.0.borrow_mut().finish()?, lock(&record));
        let hints = Hints {
            needs: &needs,
            simulation: &simulation,
            survey: &survey,
            kind: &input.kind,
            folder: arguments.device.as_deref(),
            unanswered: &self.unanswered_functions(),
            complaints: screen.0.borrow().last_lines().join("\n"),
            api: arguments.api,
            lists_all: arguments.all,
        };
        let report = Report {
            simulation: &simulation,
            folder: arguments.device.as_ref().map(shown_path),
            status,
            has_next_stage,
            requests,
            assumed: &assumed,
            record: &record,
            source: &script.source,
            hints: if status == Status::Success {
                Vec::new()
            } else {
                hints.lines()
            },
            lists_all: arguments.all,
        };
        super::terminal::print(report.to_text())?;
        Ok(status)
    }

    fn assume(&self, needs: &mut Needs, simulation: &Simulation) -> Answers {
        if self.arguments.device.is_some() && !self.arguments.assume {
            return Answers::new();
        }
        if self.arguments.device.is_none() {
            simulation.assume_folders(std::mem::take(&mut needs.absent_folders).into_keys());
        }
        let assumed = needs.assume();
        for (question, value) in &assumed {
            match question {
                Question::Property(key) => simulation.assume(None, key, value),
                Question::FileProperty(file, key) => simulation.assume(Some(file), key, value),
                Question::Program(_) | Question::Function(_) => {}
            }
        }
        assumed
    }

    /// Also says whether a stage is left. With `goes_on`, each reboot leads to the next.
    fn install(
        &self,
        simulation: &Arc<Simulation>,
        screen: &Shared<Screen>,
        record: &Arc<Mutex<Record>>,
        goes_on: bool,
    ) -> anyhow::Result<(Status, bool)> {
        let (package, mut functions) = (
            &self.input.package,
            simulation.functions(&self.input.package),
        );
        if package
            .entry(crate::package::VENDOR_UPDATER_ENTRY.as_bytes())
            .is_ok()
        {
            for name in self.unanswered_functions() {
                simulation.add_vendor_function(&mut functions, &name);
            }
        }
        let mut options = Options::new(&Linux, simulation::PACKAGE);
        options.record = Some(record.clone());
        for _ in 0..MAX_STAGES {
            let mut pipe = Pipe::new(Box::new(screen.clone()), self.arguments.api, false);
            let status = install_opened(
                &**simulation,
                package,
                self.script,
                &options,
                &functions,
                &mut pipe,
            );
            let has_rebooted = simulation.take_reboot();
            if !has_rebooted || !goes_on {
                return Ok((status, has_rebooted && self.arguments.device.is_some()));
            }
        }
        bail!("the script still reboots after {MAX_STAGES} stages")
    }

    /// Those in branches that never run count too, since the updater checks every name first.
    fn unanswered_functions(&self) -> BTreeSet<Vec<u8>> {
        let (builtins, mut names) = (Functions::default(), BTreeSet::new());
        let Ok(()) = self.script.root.try_visit::<Infallible>(&mut |expr| {
            if matches!(expr.kind, Kind::Call(_)) {
                names.insert(self.script.source.word(expr.span).into_owned());
            }
            Ok(())
        });
        names.retain(|name| {
            builtins.builtin(name).is_none() && self.arguments.facts.answer(name).is_none()
        });
        names
    }
}
