//! Installs that span reboots. The first stage may replace the boot image, so the entries that the
//! later ones write are checked before it.

use std::collections::BTreeSet;

use crate::builtins::effects::{Effect, Foreseen, Term};
use crate::plan::{Step, Test};

/// Tells which steps depend on nothing but the stage, and so are taken in one boot or another.
#[derive(Default)]
pub struct Stages {
    /// The steps that read the stage, or reboot.
    askers: BTreeSet<usize>,
    /// For each test so far, whether it and those around it are of such steps.
    is_of_stage: Vec<bool>,
}

impl Stages {
    pub fn reaches(&mut self, step: &Step<'_>, tests: &[Test]) -> bool {
        for test in &tests[self.is_of_stage.len()..] {
            let lies_in_stage = test.within.is_none_or(|it| self.is_of_stage[it.test]);
            self.is_of_stage
                .push(lies_in_stage && self.asks(&test.value));
        }
        if matches!(step.effect, Effect::ReadsStage | Effect::SetsStage(_)) {
            self.askers.insert(step.number);
        }
        step.way.branch.is_none_or(|it| self.is_of_stage[it.test])
    }

    fn asks(&self, value: &Foreseen) -> bool {
        let Foreseen::Open(term) = value else {
            return false;
        };
        match &**term {
            Term::Step(number) => self.askers.contains(number),
            Term::Relation(one, _, Foreseen::Text(_))
            | Term::Relation(Foreseen::Text(_), _, one)
            | Term::Not(one) => self.asks(one),
            _ => false,
        }
    }
}
