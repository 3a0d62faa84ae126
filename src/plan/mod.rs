//! What a script would do, found without doing it.
//!
//! One walk turns a script into steps. Whoever asks supplies the [`Facts`]; what they leave open
//! makes the steps behind it doubtful. The plan only predicts: the evaluator decides.

mod aborts;
mod judge;
mod lookout;
mod walk;

pub(crate) use lookout::Lookout;

use crate::builtins::Functions;
use crate::builtins::effects::{Effect, Effects, Foreseen};
use crate::script::{Expr, Source, Span};

/// The most op lists that are followed. Real scripts have one, or two.
const MAX_OP_LISTS: usize = 16;

/// One call, or the failing way of one of an `assert`'s tests.
#[derive(Clone, Debug)]
pub(crate) struct Step<'s> {
    /// Steps count from 0 in the order of the script.
    pub number: usize,
    pub call: &'s Expr,
    /// The call's, or that of the `assert`'s test.
    pub span: Span,
    pub effect: Effect,
    pub result: Use,
    pub way: Way,
}

/// What becomes of a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Use {
    Dropped,
    /// It is an argument, or is compared or joined.
    Value,
    /// It chooses between ways that both go on.
    Tested,
    /// The script aborts unless it has this truth.
    Must(bool),
}

/// How the script gets to a step.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Way {
    /// The innermost open test. Without one, every install that gets so far takes the step.
    pub branch: Option<Branch>,
    /// Whether this way can only end in an abort.
    pub is_doomed: bool,
    /// The innermost test on the way that the facts decided.
    pub decided_by: Option<Span>,
}

/// One of the two ways from an open test.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Branch {
    /// An index among the plan's tests.
    pub test: usize,
    pub truth: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Test {
    pub span: Span,
    pub value: Foreseen,
    /// Where the test itself lies.
    pub within: Option<Branch>,
    /// For a guard, the truth that lets the script go on. Steps on that way do not depend on it.
    pub passes_if: Option<bool>,
}

/// What is known of a step's outcome.
pub(crate) enum Answer {
    Open,
    Gives(Foreseen),
    /// The walk goes on past a call that aborts, to find what else is wrong.
    #[cfg(feature = "host")]
    GoesOn,
    /// Nothing more is of interest.
    Stop,
}

pub(crate) trait Facts<'s> {
    /// Hears of each step in turn. `tests` holds those that it may depend on.
    fn answer(&mut self, step: &Step<'s>, tests: &[Test]) -> Answer;
}

impl<'s, F: FnMut(&Step<'s>, &[Test]) -> Answer> Facts<'s> for F {
    fn answer(&mut self, step: &Step<'s>, tests: &[Test]) -> Answer {
        self(step, tests)
    }
}

/// A script to be planned.
#[derive(Clone, Copy)]
pub(crate) struct Planner<'s> {
    pub source: &'s Source,
    pub root: &'s Expr,
    pub functions: &'s Functions,
}

pub(crate) struct Plan<'s> {
    pub steps: Vec<Step<'s>>,
    pub tests: Vec<Test>,
}

impl<'s> Planner<'s> {
    pub fn plan(self, facts: &mut dyn Facts<'s>) -> Plan<'s> {
        let mut steps = Vec::new();
        let tests = self.walk_from(0, &mut |step: &Step<'s>, tests: &[Test]| {
            steps.push(step.clone());
            facts.answer(step, tests)
        });
        Plan { steps, tests }
    }

    /// The value of the root, unless it aborts.
    #[cfg(feature = "host")]
    pub fn value(self, facts: &mut dyn Facts<'s>) -> Option<Foreseen> {
        walk::Walk::new(self, 0, facts).value()
    }

    fn reboots(self, step: &Step<'_>) -> bool {
        let entry = self.functions.entry(&self.source.word(step.call.span));
        entry.is_some_and(|entry| matches!(entry.effects, Effects::Reboots(_)))
    }

    /// Goes on from the call at this byte, which a run has reached. Keeps no steps.
    fn walk_from(self, start: u32, facts: &mut dyn Facts<'s>) -> Vec<Test> {
        walk::Walk::new(self, start, facts).run()
    }
}

impl Step<'_> {
    pub fn is_sure(&self) -> bool {
        self.way.branch.is_none()
    }
}
