//! What the user should know about an extraction that succeeded.

use std::collections::BTreeSet;

use crate::builtins::effects::{Effect, Foreseen};
use crate::host::steps::{Staging, program_writes_partition};
use crate::plan::Step;
use crate::script::Source;
use crate::support::text::shown;

const MAX_NOTES: usize = 200;
/// The partitions that a ROM of files fills, by their mount points.
const ROM_PARTITIONS: [&str; 6] = [
    "system",
    "system_root",
    "system_ext",
    "vendor",
    "product",
    "odm",
];

#[derive(Default)]
pub struct Notes {
    pub lines: Vec<String>,
    /// The partitions that get whole folders of files.
    filled: BTreeSet<&'static str>,
}

impl Notes {
    pub fn add(&mut self, note: String) {
        if self.lines.len() < MAX_NOTES && !self.lines.contains(&note) {
            self.lines.push(note);
        }
    }

    pub fn skipped(&mut self, source: &Source, step: &Step<'_>, reason: &str) {
        let (line, name) = (source.line(step.span), shown(source.word(step.call.span)));
        self.add(format!("skipped {name} on line {line}: {reason}"));
    }

    pub fn opaque(&mut self, source: &Source, step: &Step<'_>) {
        self.skipped(source, step, "only a phone can tell what it writes");
    }

    /// Takes in a step that makes no image here.
    pub fn passed_over(&mut self, source: &Source, step: &Step<'_>) {
        match &step.effect {
            Effect::Runs(words) if program_writes_partition(words.iter().map(Foreseen::start)) => {
                self.opaque(source, step)
            }
            Effect::FlashesLater { .. } => self.opaque(source, step),
            Effect::CallsOut(_) => self.add(format!(
                "skipped the vendor function {}",
                shown(source.word(step.call.span))
            )),
            Effect::ExtractsFolder { .. } => {
                let Some((destination, _)) = Staging::of(step) else {
                    return;
                };
                let top = destination.iter().nth(1).unwrap_or_default();
                let name = ROM_PARTITIONS.into_iter().find(|name| top == *name);
                self.filled
                    .extend(name.map(|name| name.trim_end_matches("_root")));
            }
            _ => {}
        }
    }

    /// Names the partitions that come as files, but for those that have an image too.
    pub fn about_files(&self, has_image: impl Fn(&str) -> bool) -> Option<String> {
        let names = Vec::from_iter(self.filled.iter().copied().filter(|name| !has_image(name)));
        let verb = if names.len() == 1 { "comes" } else { "come" };
        (!names.is_empty()).then(|| {
            format!("{} {verb} as files, and not as an image. edify run --device FOLDER --assume puts them in FOLDER/files", names.join(" and "))
        })
    }
}
