//! The updater's use of the plan: whether the rest of a script is bound to fail on this phone.
//!
//! A foreseen failure gives its call the value `""`, and the walk goes on as the script would. Only
//! if that leads to an abort is the install refused, so a failure that the script shrugs off is none.

mod blocks;
mod entries;
mod images;
mod outlook;
mod reach;
mod stages;
mod verdict;

use std::collections::{BTreeMap, BTreeSet};

pub(super) use reach::Reach;

use super::{Answer, Facts, Planner, Step, Test};
use crate::android::boot_settings;
use crate::builtins::effects::{Effect, Foreseen};
use crate::package::Entry;
use crate::session::{Failure, Refusal, Session};
use outlook::Outlook;
use stages::Stages;
use verdict::Record;

/// How a step is bound to go wrong.
#[derive(Clone)]
enum Fault {
    /// The builtin fails in its usual way.
    Fails(Failure),
    /// It aborts the script.
    Halts(Failure),
    /// An entry that it would write is damaged, which stops the install whatever the script says.
    Damaged(Failure),
}

impl<E: std::error::Error + 'static> From<E> for Fault {
    fn from(error: E) -> Self {
        Self::Fails(error.into())
    }
}

type Judged<T = ()> = Result<T, Fault>;

/// A check that reads much. All wait until the quick ones have passed.
enum Slow<'a> {
    Entry(&'a Entry),
    Folder(Vec<u8>),
    Blocks(Box<blocks::Sources<'a>>),
    Image(Box<images::Source>),
}

pub(super) struct Trial<'t, 's> {
    pub planner: Planner<'s>,
    /// The byte at which the call starts that the run has reached.
    pub start: u32,
    pub checked_images: &'t BTreeSet<Vec<u8>>,
    /// Whether there will be no other trial before the first change.
    pub is_last: bool,
}

impl Slow<'_> {
    /// `start` is the byte at which its call starts.
    fn run(self, session: &mut Session<'_>, start: u32) -> Judged {
        match self {
            Self::Entry(entry) => entries::check(session, entry),
            Self::Folder(folder) => entries::check_folder(session, &folder),
            Self::Blocks(sources) => sources.check(session, start),
            Self::Image(source) => source.check(session),
        }
    }
}

impl<'s> Trial<'_, 's> {
    pub fn hold(&self, session: &mut Session<'_>) -> Option<Refusal> {
        let mut known = BTreeMap::new();
        let first = self.hear(session, &known, false);
        if first.refusal.is_some() {
            return first.refusal;
        }
        // A program may set properties, but seldom does: the script is about to turn this phone down.
        if !self.is_last && self.hear(session, &known, true).refusal.is_some() {
            return None;
        }
        for (start, check) in first.slow {
            if !known.contains_key(&start)
                && let Err(fault) = check.run(session, start)
            {
                let is_final = matches!(fault, Fault::Damaged(_));
                known.insert(start, fault);
                if is_final {
                    break;
                }
            }
        }
        let refusal = (!known.is_empty()).then(|| self.hear(session, &known, false).refusal);
        refusal
            .flatten()
            .or_else(|| self.damage_in_any_stage(session, first.will_reboot))
    }

    fn damage_in_any_stage(&self, session: &mut Session<'_>, will_reboot: bool) -> Option<Refusal> {
        if !will_reboot {
            return None;
        }
        let (nothing, mut stages) = (BTreeMap::new(), Stages::default());
        let mut judge = self.judge(session, &nothing, false);
        judge.outlook.forget_all();
        let mut steps = BTreeMap::new();
        self.planner
            .walk_from(0, &mut |step: &Step<'s>, tests: &[Test]| {
                let count = judge.hearing.slow.len();
                if stages.reaches(step, tests)
                    && judge.judge(step).is_ok()
                    && judge.hearing.slow.len() > count
                {
                    steps.insert(step.call.span.start, step.call.span);
                }
                Answer::Open
            });
        judge
            .hearing
            .slow
            .into_iter()
            .find_map(|(start, check)| match check.run(session, start) {
                Err(Fault::Damaged(failure)) => Some(Refusal::of_call(
                    self.planner.source,
                    *steps.get(&start)?,
                    &failure.message,
                    failure.cause,
                )),
                _ => None,
            })
    }

    fn judge<'j, 'a>(
        &'j self,
        session: &'j Session<'a>,
        known: &'j BTreeMap<u32, Fault>,
        trusts_properties: bool,
    ) -> Judge<'j, 'a, 's> {
        Judge {
            trial: self,
            session,
            known,
            trusts_properties,
            outlook: Outlook::new(session.system),
            record: Record::default(),
            hearing: Hearing::default(),
        }
    }

    fn hear<'a>(
        &self,
        session: &Session<'a>,
        known: &BTreeMap<u32, Fault>,
        trusts_properties: bool,
    ) -> Hearing<'a> {
        let mut judge = self.judge(session, known, trusts_properties);
        self.planner.walk_from(self.start, &mut judge);
        let mut hearing = judge.hearing;
        hearing.refusal = hearing.refusal.or(judge.record.damage);
        hearing
    }
}

/// What one walk found.
#[derive(Default)]
struct Hearing<'a> {
    refusal: Option<Refusal>,
    /// Each with the byte at which its call starts.
    slow: Vec<(u32, Slow<'a>)>,
    will_reboot: bool,
}

struct Judge<'j, 'a, 's> {
    trial: &'j Trial<'j, 's>,
    session: &'j Session<'a>,
    /// What the slow checks found, by the byte at which the call starts.
    known: &'j BTreeMap<u32, Fault>,
    trusts_properties: bool,
    outlook: Outlook<'a>,
    record: Record,
    hearing: Hearing<'a>,
}

impl<'s> Facts<'s> for Judge<'_, '_, 's> {
    fn answer(&mut self, step: &Step<'s>, tests: &[Test]) -> Answer {
        if step.way.is_doomed {
            // Tidying up after a failed write is one thing. Work before "install again" is another.
            let test = step.way.branch.map(|branch| tests[branch.test].span);
            if !test.is_some_and(|test| self.record.has_changed_since(test.start)) {
                self.outlook.note(&step.effect);
            }
            return Answer::Open;
        }
        let planner = self.trial.planner;
        self.hearing.will_reboot |= planner.reboots(step);
        let is_replaced = planner
            .functions
            .is_added(&planner.source.word(step.call.span));
        let judged = match self.known.get(&step.call.span.start) {
            _ if is_replaced || !step.is_sure() => {
                if matches!(step.effect, Effect::EditsSuper { .. }) {
                    self.outlook.layout = None;
                }
                Ok(None)
            }
            Some(fault) => Err(fault.clone()),
            None => self.judge(step),
        };
        let ruling = self
            .record
            .take(planner, step, judged.as_ref().err(), self.session.system);
        if let Some(refusal) = ruling {
            self.hearing.refusal = Some(refusal);
            return Answer::Stop;
        }
        // Even a call that fails may have done a part, such as emptying its file.
        self.outlook.note(&step.effect);
        let Ok(value) = judged else {
            return Answer::Gives(Foreseen::of(""));
        };
        if step.is_sure() {
            self.note_staged_file(&step.effect);
        }
        value.map_or(Answer::Open, Answer::Gives)
    }
}

impl<'a> Judge<'_, 'a, '_> {
    /// Gives the step's value, where that is known.
    fn judge(&mut self, step: &Step<'_>) -> Judged<Option<Foreseen>> {
        match &step.effect {
            Effect::ReadsProperty(Foreseen::Text(name)) => return Ok(self.property(step, name)),
            Effect::AddsSlotSuffix(name) if self.outlook.has_properties => {
                let suffix = Foreseen::of(boot_settings::slot_suffix(self.session.system));
                return Ok(Some(Foreseen::joined(&[name.clone(), suffix])));
            }
            Effect::Hashes(Foreseen::Entry(name)) => _ = self.session.package.entry(name)?,
            Effect::CallsOut(arguments) => self.judge_blobs(step, arguments)?,
            Effect::Extracts { entry, destination } => {
                self.judge_extraction(step, entry, destination)?
            }
            Effect::ExtractsFolder { folder, .. } => self.judge_folder(step, folder),
            Effect::Flashes { image, partition } => self.judge_flashing(step, image, partition)?,
            Effect::FlashesLater { file, .. } => self.judge_firmware(step, file)?,
            Effect::Patches(patch) => self.judge_patch(step, patch)?,
            Effect::NeedsCache(bytes) => self.judge_room(bytes)?,
            Effect::Formats { volume, size } => self.judge_format(volume, size)?,
            Effect::Wipes { device, length } => self.judge_wipe(device, length)?,
            Effect::Updates(update) | Effect::Verifies(update) => {
                self.judge_update(step, update)?
            }
            Effect::EditsSuper { ops, empty_super } => {
                self.judge_op_list(step, ops, empty_super.as_ref())?
            }
            Effect::Maps(Foreseen::Text(name)) => self.judge_mapping(name)?,
            _ => {}
        }
        Ok(None)
    }

    /// Only `ro.` properties stay as they are.
    fn property(&mut self, step: &Step<'_>, name: &[u8]) -> Option<Foreseen> {
        let (outlook, session) = (&self.outlook, self.session);
        let sees_same_files = outlook.has_files && outlook.has_mounts;
        let holds = outlook.has_properties && (sees_same_files || session.has_own_property(name));
        if !name.starts_with(b"ro.") || !(holds || self.trusts_properties) {
            return None;
        }
        let value = session.property(name).unwrap_or_default();
        self.record.note_property(step, name, &value);
        Some(Foreseen::of(value))
    }

    fn postpone(&mut self, step: &Step<'_>, check: Slow<'a>) {
        self.hearing.slow.push((step.call.span.start, check));
    }
}
