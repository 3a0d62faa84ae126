//! Watching a run, to judge the rest of the script just before it first changes something.
//!
//! By then the script's own guards have run, so a wrong phone has been told so, and what they
//! mounted or unpacked is there to be seen.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use super::judge::{Reach, Trial};
use super::{Answer, MAX_OP_LISTS, Planner, Step, Test};
use crate::builtins::effects::{Arguments, Effect, Effects, Foreseen};
use crate::script::{Expr, Kind, Span};
use crate::session::{Call, Dispatch, OnFailure, Outcome, Value};

/// Stands between the session and the functions.
pub(crate) struct Lookout<'s> {
    planner: Planner<'s>,
    /// The furthest that the calls so far may have reached.
    reach: Cell<Reach>,
    /// The images that the script itself has found fit to patch.
    checked_images: RefCell<BTreeSet<Vec<u8>>>,
}

impl<'s> Lookout<'s> {
    pub fn new(planner: Planner<'s>, judges: bool) -> Self {
        Self {
            planner,
            reach: Cell::new(if judges {
                Reach::Nothing
            } else {
                Reach::Storage
            }),
            checked_images: RefCell::default(),
        }
    }

    /// What a call is about to do, going by the arguments that stand in it literally.
    fn effect_of(&self, call: &Call<'_, '_>) -> Effect {
        let Some(entry) = self.planner.functions.entry(call.name()) else {
            return Effect::CallsOut(Vec::new());
        };
        let (Effects::Does(effect) | Effects::Reboots(effect)) = entry.effects else {
            return Effect::Nothing;
        };
        let literally = |argument: &Expr| match argument.kind {
            Kind::Literal => Foreseen::of(self.planner.source.word(argument.span)),
            _ => Foreseen::unknown(),
        };
        effect(Arguments(&Vec::from_iter(
            call.expressions().iter().map(literally),
        )))
    }
}

impl Dispatch for Lookout<'_> {
    fn op_lists_after(&self, place: Span) -> Vec<Vec<u8>> {
        let mut entries = Vec::new();
        self.planner.walk_from(
            place.start,
            &mut |step: &Step<'_>, _: &[Test]| match &step.effect {
                Effect::EditsSuper { ops, .. } if step.is_sure() => {
                    match ops.entry() {
                        _ if step.call.span == place => {}
                        Some(name) if entries.len() < MAX_OP_LISTS => entries.push(name.to_vec()),
                        _ => return Answer::Stop,
                    }
                    Answer::Gives(Foreseen::of_truth(true))
                }
                _ => Answer::Open,
            },
        );
        entries
    }

    fn run(&self, call: &mut Call<'_, '_>) -> (Outcome, OnFailure) {
        let before = self.reach.get();
        if before == Reach::Storage {
            return self.planner.functions.run(call);
        }
        let effect = self.effect_of(call);
        // Only the package can be judged before a program, so the phone gets a turn of its own.
        let reach = Reach::of(&effect, call.session.system);
        if reach > before {
            self.reach.set(reach);
            let trial = Trial {
                planner: self.planner,
                start: call.span().start,
                checked_images: &self.checked_images.borrow(),
                is_last: reach == Reach::Storage,
            };
            if let Some(refusal) = trial.hold(call.session) {
                let halt = call.session.refuse(refusal, before == Reach::Program);
                return (Err(halt.into()), OnFailure::Abort(None));
            }
        }
        let (outcome, on_failure) = self.planner.functions.run(call);
        if let Effect::ChecksImage(Foreseen::Text(name)) = effect
            && outcome.as_ref().is_ok_and(|value| *value != Value::empty())
        {
            self.checked_images.borrow_mut().insert(name.to_vec());
        }
        (outcome, on_failure)
    }
}
