//! What follows the screen: the changes, the pretences and the outcome.

use std::collections::BTreeSet;

use crate::host::simulation::{Change, Simulation};
use crate::recovery::Status;

/// A whole ROM has thousands of files, which would scroll the screen away.
const SHORT_LIST: usize = 40;

pub struct Report<'a> {
    pub simulation: &'a Simulation,
    pub folder: String,
    pub status: Status,
    pub requests: Vec<String>,
    pub unknown_functions: BTreeSet<String>,
    pub lists_all: bool,
}

impl Report<'_> {
    pub fn to_text(&self) -> String {
        let changes: Vec<String> = self.simulation.changes().iter().map(line).collect();
        let mut text = if changes.is_empty() {
            format!("\nNothing changed in {}.\n", self.folder)
        } else {
            self.list(&format!("Changed in {}", self.folder), &changes)
        };
        text += &self.list("Only pretended", &self.pretences());
        text + "\n" + &self.outcome().join("\n") + "\n"
    }

    fn list(&self, heading: &str, lines: &[String]) -> String {
        if lines.is_empty() {
            return String::new();
        }
        let most = if self.lists_all {
            lines.len()
        } else {
            SHORT_LIST
        };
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

    fn outcome(&self) -> Vec<String> {
        if self.status == Status::Success {
            let has_rebooted = self.simulation.take_reboot();
            let rebooted = "The phone rebooted. Run the same command again for the next stage.";
            let ending = if has_rebooted {
                rebooted
            } else {
                "The install succeeded."
            };
            return vec![ending.into()];
        }
        let mut lines = vec![format!(
            "The install failed with status {}.",
            self.status as u8
        )];
        for name in &self.unknown_functions {
            lines.push(format!(
                "The updater has no function {name}. To go on as if it had, give --answer {name}=VALUE."
            ));
        }
        for partition in self.simulation.partitions() {
            let (name, history) = (&partition.name, partition.history());
            let is_suspect = !partition.grows() && !history.is_changed;
            if let Some(size) = history.first_length.filter(|_| is_suspect) {
                lines.push(format!(
                    "The partition {name} has the {size} bytes of {name}.img, unless you give --grow."
                ));
            }
        }
        lines
    }
}

fn line(change: &Change) -> String {
    let line = format!("{:<8}{}  {}", change.verb, change.path, change.details);
    line.trim_end().into()
}
