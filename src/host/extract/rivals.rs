//! Steps that do one job on different ways through a script, of which only the first is taken.

use std::collections::BTreeMap;

use crate::host::choices::way_to;
use crate::plan::{Branch, Step, Test};
use crate::script::Span;

/// For each thing, such as a partition, the last step that was taken on it.
#[derive(Default)]
pub struct Taken(BTreeMap<String, (Span, Option<Branch>)>);

fn lies_in(tests: &[Test], inner: Option<Branch>, outer: Option<Branch>) -> bool {
    outer.is_none_or(|outer| way_to(tests, inner).any(|branch| branch == outer))
}

impl Taken {
    pub fn note(&mut self, thing: &str, step: &Step<'_>) {
        self.0
            .insert(thing.to_ascii_lowercase(), (step.span, step.way.branch));
    }

    fn get(&self, thing: &str) -> Option<(Span, Option<Branch>)> {
        self.0.get(&thing.to_ascii_lowercase()).copied()
    }

    pub fn has(&self, thing: &str) -> bool {
        self.get(thing).is_some()
    }

    /// The earlier step, if a phone that took it need not take this one.
    pub fn rival(&self, thing: &str, step: &Step<'_>, tests: &[Test]) -> Option<Span> {
        let (span, earlier) = self.get(thing)?;
        (!lies_in(tests, earlier, step.way.branch)).then_some(span)
    }

    /// Whether this step is on another way altogether, and so speaks of another variant.
    pub fn is_apart(&self, thing: &str, step: &Step<'_>, tests: &[Test]) -> bool {
        let is_below = |(_, earlier)| lies_in(tests, step.way.branch, earlier);
        self.rival(thing, step, tests).is_some() && !self.get(thing).is_some_and(is_below)
    }

    /// Forgets the branches, which belong to one walk.
    pub fn start_stage(&mut self) {
        self.0.values_mut().for_each(|(_, branch)| *branch = None);
    }
}
