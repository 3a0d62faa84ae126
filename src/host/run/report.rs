//! What follows the screen: what was assumed, changed, pretended and ignored, and the outcome.

use crate::host::choices::{Answers, Question};
use crate::host::simulation::{Change, Simulation};
use crate::host::terminal::counted;
use crate::recovery::Status;
use crate::script::Source;
use crate::session::Record;
use crate::support::text::{shown, shown_path};

/// A whole ROM has thousands of files, which would scroll the screen away.
const SHORT_LIST: usize = 40;
/// The screen has shown these once already.
const SHORT_FAILURES: usize = 5;

pub struct Report<'a> {
    pub simulation: &'a Simulation,
    /// None for a temporary phone.
    pub folder: Option<String>,
    pub status: Status,
    pub has_next_stage: bool,
    pub requests: Vec<String>,
    pub assumed: &'a Answers,
    pub record: &'a Record,
    pub source: &'a Source,
    pub hints: Vec<String>,
    pub lists_all: bool,
}

impl Report<'_> {
    pub fn to_text(&self) -> String {
        let assumed = Vec::from_iter(self.assumed.iter().filter_map(assumption));
        let mut text = self.list("Assumed, to pass the script's guards", &assumed, usize::MAX);
        let changes: Vec<String> = self.simulation.changes().iter().map(line).collect();
        let place = self
            .folder
            .as_ref()
            .map_or("on the temporary phone".into(), |folder| {
                format!("in {folder}")
            });
        text += &match changes.is_empty() {
            true => format!("\nNothing changed {place}.\n"),
            false => self.list(&format!("Changed {place}"), &changes, SHORT_LIST),
        };
        text += &self.list("Only pretended", &self.pretences(), SHORT_LIST);
        let heading = if self.status == Status::Success {
            "Ignored failures"
        } else {
            "Failures on the way"
        };
        text += &self.list(heading, &self.failures(), SHORT_FAILURES);
        text += &format!("\n{}\n", self.outcome());
        text.extend(self.hints.iter().map(|hint| format!("{hint}\n")));
        text
    }

    fn list(&self, heading: &str, lines: &[String], short: usize) -> String {
        if lines.is_empty() {
            return String::new();
        }
        let most = if self.lists_all { lines.len() } else { short };
        let mut text = format!("\n{heading}:\n");
        text.extend(lines.iter().take(most).map(|line| format!("  {line}\n")));
        if lines.len() > most {
            text += &format!("  and {} more, which --all lists\n", lines.len() - most);
        }
        text
    }

    fn pretences(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for partition in self.simulation.partitions() {
            let name = &partition.name;
            if partition.history().was_missed {
                lines.push(format!("that {name} held zeros: there was no {name}.img"));
            }
        }
        lines.extend(self.simulation.pretences());
        lines.extend(self.requests.iter().map(|request| format!("to {request}")));
        lines
    }

    fn failures(&self) -> Vec<String> {
        let failures = self.record.failures.iter().map(|(call, text)| {
            let headline = text.lines().next().unwrap_or_default();
            format!("line {}, {headline}", self.source.line(*call))
        });
        failures.collect()
    }

    fn outcome(&self) -> String {
        if self.status != Status::Success {
            return format!("The install failed with status {}.", self.status as u8);
        }
        let mut doubts = Vec::new();
        if let count @ 1.. = self.record.failure_count {
            doubts.push(format!("the script ignored {}", counted(count, "failure")));
        }
        if let count @ 1.. = self.simulation.skipped_writes() {
            doubts.push(format!(
                "{} that would write a partition did not run",
                counted(count, "program")
            ));
        }
        let doubts = match doubts.is_empty() {
            true => String::new(),
            false => format!(", but {}", doubts.join(", and ")),
        };
        match (self.has_next_stage, doubts.is_empty()) {
            (true, _) => format!(
                "The phone rebooted{doubts}. Run the same command again for the next stage."
            ),
            (false, true) => "The install succeeded.".into(),
            (false, false) => format!("The install ran to its end{doubts}."),
        }
    }
}

fn assumption((question, answer): (&Question, &Vec<u8>)) -> Option<String> {
    match question {
        Question::Property(key) => Some(format!("{}={}", shown(key), shown(answer))),
        Question::FileProperty(file, key) => Some(format!(
            "{}={} in {}",
            shown(key),
            shown(answer),
            shown_path(file)
        )),
        Question::Program(_) | Question::Function(_) => None,
    }
}

fn line(change: &Change) -> String {
    let line = format!("{:<8}{}  {}", change.verb, change.path, change.details);
    line.trim_end().into()
}
