//! `edify show`: what a package would do to a phone, from its plan.

mod actions;
mod render;
mod requirements;

use std::path::PathBuf;
use std::process::ExitCode;

use super::input::{Input, Kind};
use super::terminal;
use crate::builtins::Functions;
use crate::builtins::effects::{Effect, Foreseen};
use crate::plan::{Answer, Branch, Plan, Planner, Step, Test};
use crate::script::{Source, Span};
use crate::support::text::shown;

const EXAMPLES: &str = "\
Examples:
  edify show update.zip
  edify show my-package/ --all
  edify show update.zip --format json";

/// Say what a package would do to a phone, without running anything
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Arguments {
    /// A zip, or an unpacked folder
    package: PathBuf,
    /// List everything, and not just what fits on a screen
    #[arg(long)]
    all: bool,
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

/// One thing that the script needs or does.
struct Row {
    line: usize,
    /// Reads well before the subject.
    action: &'static str,
    subject: String,
    detail: String,
    bytes: Option<u64>,
    branch: Option<Branch>,
}

#[derive(Default)]
struct Summary {
    requirements: Vec<Row>,
    partitions: Vec<Row>,
    files: Vec<Row>,
    programs: Vec<Row>,
}

/// A script and its plan.
#[derive(Clone, Copy)]
struct Planned<'a> {
    source: &'a Source,
    plan: &'a Plan<'a>,
}

impl Planned<'_> {
    fn row(self, span: Span, branch: Option<Branch>, action: &'static str, subject: String) -> Row {
        Row {
            line: self.source.line(span),
            action,
            subject,
            detail: String::new(),
            bytes: None,
            branch,
        }
    }

    /// A piece of the script, on one short line.
    fn quoted(self, span: Span) -> String {
        const MOST: usize = 400;
        let text = self.source.text(span);
        let words = crate::support::text::words(&text[..text.len().min(MOST)]);
        shown(Vec::from_iter(words).join(&b' '))
    }
}

/// A value for a person. What only the phone knows is left out.
fn value(value: &Foreseen) -> String {
    match value {
        Foreseen::Text(text) | Foreseen::Entry(text) | Foreseen::Logical(text) => shown(text),
        Foreseen::Open(_) => shown(value.start()) + "<?>",
    }
}

/// A partition by its last name, since its folder says nothing.
fn partition(location: &Foreseen) -> String {
    let text =
        location.text().map(
            |text| match text.split(|&byte| byte == b':').collect::<Vec<_>>()[..] {
                [b"EMMC" | b"BML" | b"MTD", device, ..] => device,
                _ => text,
            },
        );
    text.and_then(super::simulation::partition_name)
        .unwrap_or_else(|| value(location))
}

pub(super) fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let input = Input::open(&arguments.package)?;
    let script = input.script()?;
    let planner = Planner {
        source: &script.source,
        root: &script.root,
        functions: &Functions::default(),
    };
    let plan = planner.plan(&mut |step: &Step<'_>, _: &[Test]| match &step.effect {
        // Whichever slot is meant, it is that partition.
        Effect::AddsSlotSuffix(name) => Answer::Gives(name.clone()),
        _ => Answer::Open,
    });
    let planned = Planned {
        source: &script.source,
        plan: &plan,
    };
    let mut summary = actions::summarize(planned, &input.package);
    summary.requirements = requirements::list(planned);
    if input.kind != Kind::Plain {
        terminal::remark(format_args!("note: {}", input.kind));
    }
    input.remark_on_omissions();
    terminal::print(match arguments.format {
        Format::Text => render::as_text(planned, &summary, arguments.all),
        Format::Json => render::as_json(planned, &summary),
    })?;
    Ok(ExitCode::SUCCESS)
}
