//! Following a plan without a phone: the steps that make or test images run, and no others.
//!
//! What a phone would answer stays open, so both ways from such a test are followed, and an abort
//! that hangs on it is passed over. Tests of the images are known, and hold.

use std::collections::BTreeSet;

use anyhow::anyhow;

use super::Job;
use super::images::WholeImages;
use super::notes::Notes;
use super::prepare::{absent_list, answer_from_flags};
use super::progress::Progress;
use super::rivals::Taken;
use super::unwrap::image_entries;
use crate::builtins::effects::{Effect, Foreseen, Term};
use crate::builtins::numbers::integer;
use crate::device::{System, parent_of};
use crate::host::choices::Questions;
use crate::host::screen::Shared;
use crate::host::simulation::survey::{constant, patched_partition};
use crate::host::simulation::{partition_at, partition_name};
use crate::host::steps::{Staging, is_reboot};
use crate::plan::{Answer, Branch, Step, Test};
use crate::script::{self, Kind, Span};
use crate::session::{Abort, Halt, Session, Value};
use crate::support::text::{shown, shown_path};

/// Op lists are rivals as if this were their partition. No image can have such a name.
const OP_LIST: &str = "the op list";

/// What the stages so far have come to.
#[derive(Default)]
pub struct Findings {
    pub images: BTreeSet<String>,
    pub notes: Notes,
    /// The partition that was last tested or updated.
    pub suspect: Option<String>,
    /// Whether the last stage stored one to go on from.
    pub has_set_stage: bool,
    /// What went wrong outside the script.
    pub error: Option<anyhow::Error>,
    written: Taken,
}

pub struct Follower<'f, 's> {
    job: &'f Job<'f>,
    session: &'f mut Session<'s>,
    progress: &'f Shared<Progress>,
    findings: &'f mut Findings,
    whole: WholeImages<'f>,
    staging: Staging<'f>,
    questions: Questions,
    tested: Taken,
    /// The steps that read an image which is here.
    read_images: BTreeSet<usize>,
    /// The last step that tested or wrote an image, its branch, and what it gave.
    last_result: Option<(Span, Option<Branch>, Vec<u8>)>,
}

type Followed = Result<Answer, Halt>;

fn halt(message: impl Into<Vec<u8>>, span: Span) -> Halt {
    Halt::Abort(Box::new(Abort {
        message: message.into(),
        cause: None,
        span,
        shows_comparisons: true,
    }))
}

impl<'f, 's> Follower<'f, 's> {
    pub fn run(
        job: &'f Job<'f>,
        session: &'f mut Session<'s>,
        progress: &'f Shared<Progress>,
        findings: &'f mut Findings,
    ) -> Result<Value, Halt> {
        findings.written.start_stage();
        findings.has_set_stage = false;
        let mut follower = Self {
            job,
            session,
            progress,
            findings,
            whole: WholeImages {
                package: job.package,
                simulation: job.simulation,
                unwrapper: job.unwrapper,
                pending: None,
            },
            staging: Staging::new(job.package),
            questions: Questions::default(),
            tested: Taken::default(),
            read_images: BTreeSet::new(),
            last_result: None,
        };
        let mut ending = Ok(Value::truth(true));
        job.planner.plan(&mut |step: &Step<'_>, tests: &[Test]| {
            follower.follow(step, tests).unwrap_or_else(|halt| {
                ending = Err(halt);
                Answer::Stop
            })
        });
        if !matches!(ending, Err(Halt::Abort(_))) {
            follower.settle(Span::default())?;
        }
        ending
    }

    fn follow(&mut self, step: &Step<'_>, tests: &[Test]) -> Followed {
        let source = self.job.planner.source;
        self.questions.note(step, source);
        let device = |device: &Foreseen| partition_name(device.text()?);
        let named = |name: &Foreseen| patched_partition(name.text()?);
        match &step.effect {
            Effect::Aborts(message) => self.abort(step, message.start()),
            _ if step.way.is_doomed => Ok(Answer::Open),
            Effect::Miscounted(_) if step.is_sure() => self.evaluate(step),
            Effect::Extracts { entry, destination } => {
                match (destination.text().map(partition_at), entry.text()) {
                    (Some(Some(partition)), Some(entry)) => {
                        self.write_whole(step, tests, &partition, entry)
                    }
                    (Some(None), _) => self.stage(step, tests),
                    _ => self.opaque(step),
                }
            }
            Effect::ExtractsFolder { .. } => self.stage(step, tests),
            Effect::Flashes { image, partition } => match (
                device(partition),
                self.staging.entry_of(image),
                image.text(),
            ) {
                (Some(partition), Some(entry), _) => {
                    self.write_whole(step, tests, &partition, &entry)
                }
                (_, None, Some(file)) => self.skip(
                    step,
                    &format!("{} does not come from the package", shown(file)),
                ),
                _ => self.opaque(step),
            },
            Effect::Updates(update) => {
                match device(&update.device).filter(|_| update.list.entry().is_some()) {
                    Some(partition) => self.update(step, tests, &partition, None),
                    None => self.opaque(step),
                }
            }
            Effect::Patches(patch) => {
                match (named(&patch.target), patch.size.text().and_then(integer)) {
                    (Some(partition), Some(size)) => {
                        self.update(step, tests, &partition, Some(size))
                    }
                    (None, _) if patch.target.text().is_some() => Ok(Answer::Open),
                    _ => self.opaque(step),
                }
            }
            Effect::EditsSuper {
                ops: Foreseen::Entry(_),
                ..
            } if !self.yields(step, tests, OP_LIST) => {
                self.findings.written.note(OP_LIST, step);
                self.require(step)
            }
            Effect::ReadsBlocks { device: name, .. } => self.test(step, tests, device(name)),
            Effect::Verifies(update) => self.test(step, tests, device(&update.device)),
            Effect::ChecksImage(name) => self.test(step, tests, named(name)),
            Effect::ReadsImage(name)
                if named(name).is_some_and(|it| self.can_test(step, tests, &it)) =>
            {
                self.findings.suspect = named(name);
                self.read_images.insert(step.number);
                Ok(Answer::Open)
            }
            Effect::Hashes(Foreseen::Open(term)) if matches!(**term, Term::Step(it) if self.read_images.contains(&it)) => {
                self.evaluate(step)
            }
            Effect::Hashes(Foreseen::Entry(_)) => self.evaluate(step),
            // Repair data is found by a partition's size, which an image does not tell.
            Effect::Repairs(name)
                if device(name).is_some_and(|it| self.can_test(step, tests, &it)) =>
            {
                self.last_result = Some((step.span, step.way.branch, Vec::new()));
                Ok(Answer::Gives(Foreseen::of("")))
            }
            Effect::SetsStage(Foreseen::Text(_)) if step.is_sure() => {
                self.findings.has_set_stage |= !is_reboot(self.job.planner, step);
                self.evaluate(step)
            }
            Effect::ReadsStage if self.asks_partition(step) => self.evaluate(step),
            _ => {
                let answer = answer_from_flags(step, source, self.job.facts);
                if matches!(answer, Answer::Open) || matches!(step.effect, Effect::Runs(_)) {
                    self.findings.notes.passed_over(source, step);
                }
                Ok(answer)
            }
        }
    }

    /// As for its stage, which an earlier stage has stored here.
    fn asks_partition(&self, step: &Step<'_>) -> bool {
        let Kind::Call(arguments) = &step.call.kind else {
            return false;
        };
        let first = arguments
            .first()
            .and_then(|it| constant(self.job.planner.source, it));
        first.is_some_and(|path| partition_at(&path).is_some())
    }

    fn skip(&mut self, step: &Step<'_>, reason: &str) -> Followed {
        self.findings
            .notes
            .skipped(self.job.planner.source, step, reason);
        Ok(Answer::Open)
    }

    fn opaque(&mut self, step: &Step<'_>) -> Followed {
        self.findings.notes.opaque(self.job.planner.source, step);
        Ok(Answer::Open)
    }

    fn fail(&mut self, error: anyhow::Error, span: Span) -> Halt {
        self.findings.error = Some(error);
        halt("", span)
    }

    fn settle(&mut self, span: Span) -> Result<(), Halt> {
        self.whole.settle().map_err(|error| self.fail(error, span))
    }

    /// It holds if it is sure, or if an image's test led to it with no open test since.
    fn abort(&mut self, step: &Step<'_>, message: &[u8]) -> Followed {
        let source = self.job.planner.source;
        let by_image = self.last_result.as_ref().zip(step.way.decided_by);
        let by_image = by_image.filter(|((call, branch, _), test)| {
            *branch == step.way.branch && call.start >= test.start
        });
        let mut message = message.to_vec();
        match by_image {
            Some(((call, _, value), test)) if !value.is_empty() => {
                let (name, test) = (shown(source.word(*call)), shown(source.text(test)));
                message.extend(
                    format!("\n- {name} gave {}, in the test {test}", shown(value)).bytes(),
                );
            }
            None if !step.is_sure() => return Ok(Answer::Open),
            _ => {}
        }
        Err(halt(message, step.span))
    }

    fn evaluate(&mut self, step: &Step<'_>) -> Followed {
        self.settle(step.span)?;
        let value = script::evaluate_text(self.session, self.job.planner.source, step.call)?;
        let answer = Answer::Gives(Foreseen::of(&value));
        self.last_result = Some((step.span, step.way.branch, value));
        Ok(answer)
    }

    /// Runs a step that the images depend on. Its failure ends the work, whatever the script says.
    fn require(&mut self, step: &Step<'_>) -> Followed {
        match self.evaluate(step)? {
            Answer::Gives(value) if value.truth() == Some(false) => Err(halt("", step.span)),
            answer => Ok(answer),
        }
    }

    fn can_test(&self, step: &Step<'_>, tests: &[Test], partition: &str) -> bool {
        let written = &self.findings.written;
        let is_here = written.has(partition)
            || self
                .job
                .sources
                .contains_key(&partition.to_ascii_lowercase());
        is_here
            && ![written, &self.tested]
                .iter()
                .any(|it| it.is_apart(partition, step, tests))
    }

    fn test(&mut self, step: &Step<'_>, tests: &[Test], partition: Option<String>) -> Followed {
        let Some(partition) = partition.filter(|it| self.can_test(step, tests, it)) else {
            return Ok(Answer::Open);
        };
        self.tested.note(&partition, step);
        self.findings.suspect = Some(partition);
        self.evaluate(step)
    }

    /// Whether an earlier step on another way has done this job. If so, says how to choose this one.
    fn yields(&mut self, step: &Step<'_>, tests: &[Test], thing: &str) -> bool {
        let source = self.job.planner.source;
        let Some(earlier) = self.findings.written.rival(thing, step, tests) else {
            return false;
        };
        if source.text(earlier) != source.text(step.span) {
            let answers = self.questions.leading_to(tests, step.way.branch);
            let flags = Vec::from_iter(
                answers
                    .iter()
                    .filter_map(|(question, answer)| question.flag(answer)),
            );
            let choice = match flags.is_empty() {
                true => "No --prop or --answer chooses between them: use edify run".into(),
                false => format!("Choose with --prop or --answer, as in {}", flags.join(" ")),
            };
            let reason = format!(
                "line {} has written {thing} already. {choice}",
                source.line(earlier)
            );
            self.findings.notes.skipped(source, step, &reason);
        }
        true
    }

    /// Notes where a file comes from, and extracts it if a patch may need it.
    fn stage(&mut self, step: &Step<'_>, tests: &[Test]) -> Followed {
        self.findings
            .notes
            .passed_over(self.job.planner.source, step);
        let Some((path, origin)) = Staging::of(step) else {
            return Ok(Answer::Open);
        };
        let is_needed = self
            .job
            .survey
            .staged_files
            .iter()
            .any(|file| std::path::Path::new("/").join(file).starts_with(&path));
        let is_file = matches!(step.effect, Effect::Extracts { .. });
        if !is_needed || (is_file && self.yields(step, tests, &shown_path(&path))) {
            return Ok(Answer::Open);
        }
        self.staging.note(step);
        if is_file && self.job.package.entry(origin).is_err() {
            return Ok(Answer::Open);
        }
        self.findings.written.note(&shown_path(&path), step);
        if !self.job.has_patch_files {
            return Ok(Answer::Open);
        }
        // A phone may have had its directory already.
        let system: &dyn System = self.job.simulation;
        let _ = system.make_directories(parent_of(&path));
        self.require(step)
    }

    fn write_whole(
        &mut self,
        step: &Step<'_>,
        tests: &[Test],
        partition: &str,
        entry: &[u8],
    ) -> Followed {
        let partition = self.job.simulation.partition(partition).name.clone();
        if self.yields(step, tests, &partition) {
            return Ok(Answer::Open);
        }
        let entries = image_entries(self.job.package, entry);
        if entries.is_empty() {
            let absence = format!("the package has no {}", shown(entry));
            if !step.is_sure() || self.job.skips_absent {
                return self.skip(step, &absence);
            }
            let line = self.job.planner.source.line(step.span);
            let error = anyhow!(
                "{absence}, which line {line} writes to {partition}.\nTo get the other images, add --skip-absent"
            );
            return Err(self.fail(error, step.span));
        }
        // This is what a failed repack leaves, and the updater refuses it too.
        if matches!(step.effect, Effect::Flashes { .. }) && entries[0].1.size == 0 {
            return Err(self.fail(anyhow!("the image for {partition} is empty"), step.span));
        }
        self.progress.0.borrow_mut().stop();
        let written = self
            .whole
            .write(&partition, &entries, &mut self.findings.notes);
        written.map_err(|error| self.fail(error, step.span))?;
        self.findings.written.note(&partition, step);
        self.findings.images.insert(partition);
        Ok(Answer::Gives(Term::True([].into()).into()))
    }

    /// A block update, or a patch whose result has `size` bytes.
    fn update(
        &mut self,
        step: &Step<'_>,
        tests: &[Test],
        partition: &str,
        size: Option<u64>,
    ) -> Followed {
        let partition = self.job.simulation.partition(partition);
        let name = &partition.name;
        if self.yields(step, tests, name) {
            return Ok(Answer::Open);
        }
        if let Some(absent) =
            absent_list(self.job.package, step).filter(|_| !step.is_sure() || self.job.skips_absent)
        {
            return self.skip(step, &format!("the package has no {}", shown(absent)));
        }
        self.progress.0.borrow_mut().start(format!("{name}.img"));
        self.findings.suspect = Some(name.clone());
        let answer = self.require(step)?;
        let verified = self
            .job
            .survey
            .verified_sizes
            .get(&name.to_ascii_lowercase());
        let resize = || match size.or(verified.copied()).filter(|_| partition.grows()) {
            Some(size) => partition.set_length(size),
            None => partition.set_length(partition.length()?.unwrap_or(0)),
        };
        resize().map_err(|error| halt(format!("cannot write {name}.img: {error}"), step.span))?;
        self.findings.written.note(name, step);
        self.findings.images.insert(name.clone());
        Ok(answer)
    }
}
