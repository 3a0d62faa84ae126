//! The phones and builds that a script accepts: its guards, in words.

use std::collections::BTreeMap;

use super::{Planned, Row, partition, value};
use crate::builtins::effects::{Effect, Foreseen, Relation, Term};
use crate::plan::Step;

const CONTENTS: &str = "needs the expected contents in";

/// One thing that must hold.
#[derive(PartialEq, Eq)]
enum Need {
    Contents(String),
    /// Such as `ro.product.device is`, and `"heron"`.
    Fact(String, String),
}

struct Reader<'a> {
    planned: Planned<'a>,
    /// The first step that writes each partition or file. A test after that is of the result.
    written: BTreeMap<String, usize>,
}

pub(super) fn list(planned: Planned<'_>) -> Vec<Row> {
    let mut written = BTreeMap::new();
    for step in &planned.plan.steps {
        let target = match &step.effect {
            Effect::Updates(update) => &update.device,
            Effect::Patches(patch) => &patch.target,
            Effect::Extracts { destination, .. } => destination,
            _ => continue,
        };
        written.entry(partition(target)).or_insert(step.number);
    }
    let reader = Reader { planned, written };
    let mut rows = Vec::new();
    for test in &planned.plan.tests {
        let needs = test
            .passes_if
            .map(|truth| reader.all_of(&test.value, truth));
        // A guard behind a failed guard only decides which abort it will be.
        let is_behind_failure = test
            .within
            .is_some_and(|it| planned.plan.tests[it.test].passes_if.is_some());
        for need in needs.filter(|_| !is_behind_failure).into_iter().flatten() {
            let (action, subject) = match need {
                Need::Contents(name) => (CONTENTS, name),
                Need::Fact(subject, object) => ("", format!("{subject} {object}")),
            };
            rows.push(planned.row(test.span, test.within, action, subject));
        }
    }
    rows
}

impl Reader<'_> {
    /// What must all hold for the value to have this truth. That a write succeeds goes without saying.
    fn all_of(&self, value: &Foreseen, truth: bool) -> Vec<Need> {
        let Foreseen::Open(term) = value else {
            return Vec::new();
        };
        match (&**term, truth) {
            (Term::Not(inner), _) => self.all_of(inner, !truth),
            (Term::All(parts), true) | (Term::Any(parts), false) => parts
                .iter()
                .flat_map(|part| self.all_of(part, truth))
                .collect(),
            (Term::All(parts) | Term::Any(parts), _) => {
                self.one_of(parts, truth).into_iter().collect()
            }
            (Term::Step(number), _) => self
                .outcome(&self.planned.plan.steps[*number], truth)
                .into_iter()
                .collect(),
            (Term::Relation(left, relation, right), _) => self
                .relation(left, *relation, right, truth)
                .into_iter()
                .collect(),
            (Term::True(_) | Term::Unknown, _) => Vec::new(),
        }
    }

    fn one_of(&self, parts: &[Foreseen], truth: bool) -> Option<Need> {
        let mut choices: Vec<Need> = Vec::new();
        for part in parts {
            let mut needs = self.all_of(part, truth);
            choices.push(match needs.len() {
                0 => return None,
                1 => needs.remove(0),
                _ => Need::Fact(
                    format!(
                        "({})",
                        Vec::from_iter(needs.iter().map(in_words)).join(" and ")
                    ),
                    String::new(),
                ),
            });
        }
        choices.dedup();
        if choices.len() == 1 {
            return choices.pop();
        }
        // Scripts try each name against each property, so choices are gathered by their subjects.
        let mut objects: BTreeMap<String, Vec<String>> = BTreeMap::new();
        for choice in choices {
            match choice {
                Need::Fact(subject, object) => objects.entry(subject).or_default().push(object),
                contents => _ = objects.entry(in_words(&contents)).or_default(),
            }
        }
        let phrases = objects.iter().rev().map(|(subject, objects)| {
            format!("{subject} {}", objects.join(" or "))
                .trim_end()
                .to_owned()
        });
        let mut phrases = Vec::from_iter(phrases).join(", or ");
        let object = phrases.rfind(' ').map(|at| phrases.split_off(at))?;
        Some(Need::Fact(phrases, object.trim_start().into()))
    }

    fn contents(&self, step: &Step<'_>, location: &Foreseen) -> Option<Need> {
        let name = partition(location);
        let is_result = self
            .written
            .get(&name)
            .is_some_and(|&number| number < step.number);
        (!is_result).then_some(Need::Contents(name))
    }

    fn outcome(&self, step: &Step<'_>, truth: bool) -> Option<Need> {
        match &step.effect {
            Effect::Verifies(update) if truth => self.contents(step, &update.device),
            Effect::ChecksImage(name) if truth => self.contents(step, name),
            Effect::Hashes(data) if truth => self.hashed(step, data),
            Effect::NeedsCache(bytes) if truth => Some(Need::Fact(
                "the cache has room for".into(),
                value(bytes) + " bytes",
            )),
            _ => {
                let is_a_question = matches!(step.effect, Effect::Asks | Effect::CallsOut(_));
                let states = if is_a_question {
                    ["false", "true"]
                } else {
                    ["empty", "not empty"]
                };
                let state = states[usize::from(truth)];
                Some(Need::Fact(self.subject(step)? + " is", state.into()))
            }
        }
    }

    fn hashed(&self, step: &Step<'_>, data: &Foreseen) -> Option<Need> {
        match &self.step_of(data)?.effect {
            Effect::ReadsImage(name) => self.contents(step, name),
            _ => None,
        }
    }

    fn step_of(&self, value: &Foreseen) -> Option<&Step<'_>> {
        match value {
            Foreseen::Open(term) if let Term::Step(number) = **term => {
                Some(&self.planned.plan.steps[number])
            }
            _ => None,
        }
    }

    /// What a step asks of the phone, if it is a question.
    fn subject(&self, step: &Step<'_>) -> Option<String> {
        match &step.effect {
            Effect::ReadsProperty(key) => Some(value(key)),
            Effect::ReadsFileProperty { file, key } => {
                Some(format!("{} in {}", value(key), value(file)))
            }
            Effect::TestsDevice(_) | Effect::ReadsStage | Effect::Asks | Effect::CallsOut(_) => {
                Some(self.planned.quoted(step.span))
            }
            Effect::ReadsImage(name) => Some(value(name)),
            _ => None,
        }
    }

    fn relation(
        &self,
        left: &Foreseen,
        relation: Relation,
        right: &Foreseen,
        truth: bool,
    ) -> Option<Need> {
        let is_swapped = self.step_of(left).is_none();
        let (step, other) = if is_swapped {
            (self.step_of(right)?, left)
        } else {
            (self.step_of(left)?, right)
        };
        let verb = match (relation, is_swapped, truth) {
            (Relation::Equal, _, true) | (Relation::NotEqual, _, false) => "is",
            (Relation::Equal | Relation::NotEqual, ..) => "is not",
            (Relation::SubstringOf, true, true) => "contains",
            (Relation::SubstringOf, true, false) => "does not contain",
            (Relation::SubstringOf, false, true) => "is part of",
            (Relation::SubstringOf, false, false) => "is no part of",
            (Relation::Less, false, true) | (Relation::Greater, true, true) => "is below",
            (Relation::Less, false, false) | (Relation::Greater, true, false) => "is at least",
            (Relation::Less | Relation::Greater, _, true) => "is above",
            (Relation::Less | Relation::Greater, _, false) => "is at most",
        };
        match &step.effect {
            Effect::ReadsBlocks { device, .. } if verb == "is" => self.contents(step, device),
            Effect::Hashes(data) if verb == "is" => self.hashed(step, data),
            _ => Some(Need::Fact(
                format!("{} {verb}", self.subject(step)?),
                format!("\"{}\"", value(other)),
            )),
        }
    }
}

fn in_words(need: &Need) -> String {
    match need {
        Need::Contents(name) => format!("{name} has the expected contents"),
        Need::Fact(subject, object) => format!("{subject} {object}").trim_end().into(),
    }
}
