//! Watching a run, to judge the rest of the script just before it first changes something.
//!
//! By then the script's own guards have run, so a wrong phone has been told so, and what they
//! mounted or unpacked is there to be seen.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use super::judge::{Reach, Trial};
use super::{Answer, MAX_OP_LISTS, Planner, Step, Test, Use};
use crate::builtins::effects::{Arguments, Effect, Effects, Foreseen};
use crate::script::{Expr, Kind, Span};
use crate::session::{Call, Dispatch, Failure, Halt, OnFailure, Outcome, Refusal, Stop, Value};

const MAX_HEAD_STARTS: usize = 16;

/// Stands between the session and the functions.
pub(crate) struct Lookout<'s> {
    planner: Planner<'s>,
    /// The furthest that the calls so far may have reached.
    reach: Cell<Reach>,
    /// The images that the script itself has found fit to patch.
    checked_images: RefCell<BTreeSet<Vec<u8>>>,
    head_starts: Cell<usize>,
    /// Whether every call that is under way leaves the blocks alone.
    is_quiet: Cell<bool>,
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
            head_starts: Cell::new(0),
            is_quiet: Cell::new(true),
        }
    }

    /// What a call is about to do, going by the arguments that stand in it literally.
    fn effect_of(&self, name: &[u8], arguments: &[Expr]) -> Effect {
        let Some(entry) = self.planner.functions.entry(name) else {
            return Effect::CallsOut(Vec::new());
        };
        let (Effects::Does(effect) | Effects::Reboots(effect)) = entry.effects else {
            return Effect::Nothing;
        };
        let literally = |argument: &Expr| match argument.kind {
            Kind::Literal => Foreseen::of(self.planner.source.word(argument.span)),
            _ => Foreseen::unknown(),
        };
        effect(Arguments(&Vec::from_iter(arguments.iter().map(literally))))
    }

    /// Whether an argument is a literal, or an entry that a literal names.
    fn is_plain(&self, argument: &Expr) -> bool {
        match &argument.kind {
            Kind::Call(inner) => matches!(
                self.effect_of(&self.planner.source.word(argument.span), inner),
                Effect::Loads(Foreseen::Text(_))
            ),
            kind => *kind == Kind::Literal,
        }
    }

    /// Runs a call, and forgets the checked sources unless it is sure to leave them as they are.
    fn run_watched(
        &self,
        call: &mut Call<'_, '_>,
        effect: Option<&Effect>,
    ) -> (Outcome, OnFailure) {
        // An update finds them cached if they stay open. An open mapping could not be removed.
        let is_plain_update = matches!(effect, Some(Effect::Updates(_)))
            && call.expressions().iter().all(|it| self.is_plain(it));
        let sound = &mut call.session.notes.sound_sources;
        let _open = is_plain_update.then(|| sound.take_open());
        let was_quiet = self.is_quiet.get();
        self.is_quiet
            .set(was_quiet && effect.is_some_and(leaves_blocks_alone));
        sound.watch(self.is_quiet.get());
        let ran = self.planner.functions.run(call);
        self.is_quiet.set(was_quiet);
        call.session.notes.sound_sources.watch(was_quiet);
        ran
    }

    /// Only the package can be judged before a program, so the phone gets a trial of its own.
    fn judge_before(&self, call: &mut Call<'_, '_>, effect: &Effect) -> Option<Halt> {
        let (before, reach) = (self.reach.get(), Reach::of(effect, call.session.system));
        if reach <= before {
            return None;
        }
        self.reach.set(reach);
        let trial = Trial {
            planner: self.planner,
            start: call.span().start,
            checked_images: &self.checked_images.borrow(),
            is_last: reach == Reach::Storage,
        };
        let refusal = trial.hold(call.session)?;
        Some(call.session.refuse(refusal, before == Reach::Program))
    }

    /// Ends a script that would go on after it failed to write a damaged entry that no trial had checked.
    fn stop_for_damage(&self, call: &mut Call<'_, '_>, failure: &Failure) -> Option<Halt> {
        let (place, mut goes_on) = (call.span(), false);
        self.planner
            .walk_from(place.start, &mut |step: &Step<'_>, _: &[Test]| {
                if step.call.span != place {
                    return Answer::Open;
                }
                let writes = step.effect.changed_paths().next().is_some()
                    || matches!(step.effect, Effect::Flashes { .. } | Effect::Updates(_));
                goes_on = writes && step.result != Use::Must(true);
                Answer::Stop
            });
        goes_on.then(|| match self.reach.get() {
            Reach::Storage => call.halt(&failure.message, failure.cause),
            reach => {
                let refusal =
                    Refusal::of_call(self.planner.source, place, &failure.message, failure.cause);
                call.session.refuse(refusal, reach == Reach::Program)
            }
        })
    }
}

/// Even a mount may write to a partition, and a mapping may give its name other blocks.
fn leaves_blocks_alone(effect: &Effect) -> bool {
    matches!(
        effect,
        Effect::Nothing
            | Effect::Says(_)
            | Effect::Loads(_)
            | Effect::Hashes(_)
            | Effect::ReadsProperty(_)
            | Effect::TestsDevice(_)
            | Effect::AddsSlotSuffix(_)
            | Effect::ChecksImage(_)
            | Effect::ReadsBlocks { .. }
            | Effect::Verifies(_)
            | Effect::Asks
            | Effect::NeedsCache(_)
    )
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

    fn transfer_lists_after(&self, start: u32) -> Vec<Vec<u8>> {
        let (mut own, mut entries) = (None, BTreeSet::new());
        self.planner
            .walk_from(start, &mut |step: &Step<'_>, _: &[Test]| {
                match &step.effect {
                    Effect::Updates(update) | Effect::Verifies(update)
                        if step.call.span.start == start =>
                    {
                        own = Some(update.clone())
                    }
                    // After a verify comes the update of the same list.
                    Effect::Updates(update)
                        if own.as_ref().is_some_and(|own| {
                            own.device == update.device && own.list != update.list
                        }) =>
                    {
                        entries.extend(update.list.entry().map(<[u8]>::to_vec));
                    }
                    _ => {}
                }
                Answer::Open
            });
        Vec::from_iter(entries)
    }

    fn list_to_survey(&self, place: Span) -> Option<Vec<u8>> {
        // Each answer costs a walk, and a script may hash any number of times.
        let asked = self.head_starts.replace(self.head_starts.get() + 1);
        if self.reach.get() == Reach::Storage || asked >= MAX_HEAD_STARTS {
            return None;
        }
        let (mut hashed, mut entry) = (None, None);
        self.planner
            .walk_from(place.start, &mut |step: &Step<'_>, _: &[Test]| {
                match &step.effect {
                    Effect::ReadsBlocks { device, .. } if step.call.span == place => {
                        hashed = Some(device.clone())
                    }
                    Effect::Updates(update) if hashed.as_ref() == Some(&update.device) => {
                        entry = update.list.entry().map(<[u8]>::to_vec);
                        return Answer::Stop;
                    }
                    Effect::EditsSuper { .. } => return Answer::Stop,
                    _ => {}
                }
                Answer::Open
            });
        entry
    }

    fn run(&self, call: &mut Call<'_, '_>) -> (Outcome, OnFailure) {
        let halt = |halt: Halt| (Err(halt.into()), OnFailure::Abort(None));
        let effect = (self.reach.get() < Reach::Storage)
            .then(|| self.effect_of(call.name(), call.expressions()));
        if let Some(refused) = effect
            .as_ref()
            .and_then(|effect| self.judge_before(call, effect))
        {
            return halt(refused);
        }
        let damage_count = call.session.package.damage_count();
        let (outcome, on_failure) = self.run_watched(call, effect.as_ref());
        match (&outcome, effect) {
            (Err(Stop::Failed(failure)), _)
                if call.session.package.damage_count() > damage_count =>
            {
                if let Some(stopped) = self.stop_for_damage(call, failure) {
                    return halt(stopped);
                }
            }
            (Ok(value), Some(Effect::ChecksImage(Foreseen::Text(name))))
                if *value != Value::empty() =>
            {
                self.checked_images.borrow_mut().insert(name.to_vec());
            }
            _ => {}
        }
        (outcome, on_failure)
    }
}
