//! What a script needs of the phone to get to its end, found from its plan.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use crate::android::properties::find_in_file;
use crate::builtins::effects::{Effect, Foreseen};
use crate::device::{System, parent_of};
use crate::host::choices::{
    Answers, MAX_OPTIONS, Question, Questions, Verdict, wait_status, way_to,
};
use crate::host::simulation::{Facts, Simulation};
use crate::host::steps::{Staging, from_root, is_reboot, name_partitions};
use crate::images::{Location, Name};
use crate::package::Package;
use crate::plan::{Answer, Branch, Planner, Step, Test, Use};

/// Each trial judges the whole plan. This many judgements of a test take a few seconds.
const PATIENCE: usize = 5_000_000;
/// Files of properties are far smaller.
const MAX_FILE_SIZE: usize = 16 << 20;

/// A phone has folders under these that no script makes.
const PHONES_TREES: [&str; 7] = [
    "/system",
    "/system_root",
    "/vendor",
    "/product",
    "/data",
    "/cache",
    "/sdcard",
];

pub struct Needs {
    questions: Questions,
    tests: Vec<Test>,
    /// The ways from open tests on which the script aborts.
    fatal: BTreeSet<Branch>,
    /// What the simulation answers as things stand.
    present: Answers,
    /// The properties that nobody has set.
    unset: BTreeSet<Question>,
    /// The files of properties that the phone lacks, each with the keys that are read from it.
    pub absent_settings: BTreeMap<PathBuf, Vec<Vec<u8>>>,
    /// The other files that the script cannot do without, and that the phone lacks.
    pub absent_files: Vec<PathBuf>,
    /// Those that it only flashes, so that any contents will do.
    pub absent_images: Vec<PathBuf>,
    /// The folders that a phone would have and this one lacks, and whether the script aborts without.
    pub absent_folders: BTreeMap<PathBuf, bool>,
    /// Whether the script has recovery flash firmware.
    pub has_firmware: bool,
    /// Whether it leaves itself a stage to go on from after a reboot.
    pub has_stages: bool,
}

/// Answers the plan with what the package itself holds, and notes what else is asked.
struct Listener<'a> {
    needs: Needs,
    planner: Planner<'a>,
    simulation: &'a Simulation,
    package: &'a Package,
    facts: &'a Facts,
    staging: Staging<'a>,
    /// The last file that was read, since scripts ask one many things in a row.
    last_file: Option<(PathBuf, Option<Vec<u8>>)>,
}

impl Needs {
    pub fn find(
        planner: Planner<'_>,
        package: &Package,
        simulation: &Simulation,
        facts: &Facts,
    ) -> Self {
        let needs = Self {
            questions: Questions::default(),
            tests: Vec::new(),
            fatal: BTreeSet::new(),
            present: Answers::new(),
            unset: BTreeSet::new(),
            absent_settings: BTreeMap::new(),
            absent_files: Vec::new(),
            absent_images: Vec::new(),
            absent_folders: BTreeMap::new(),
            has_firmware: false,
            has_stages: false,
        };
        let staging = Staging::new(package);
        let mut listener = Listener {
            needs,
            planner,
            simulation,
            package,
            facts,
            staging,
            last_file: None,
        };
        let tests = planner
            .plan(&mut |step: &Step<'_>, _: &[Test]| listener.answer(step))
            .tests;
        Self {
            tests,
            ..listener.needs
        }
    }

    /// Gives unset properties the values that guards ask for, and returns those.
    pub fn assume(&mut self) -> Answers {
        let assumed = self.changes(|question| self.unset.contains(question));
        for question in assumed.keys() {
            if let Question::FileProperty(file, _) = question {
                self.absent_settings.remove(file);
            }
        }
        self.present.extend(assumed.clone());
        assumed
    }

    /// What else the user would have to say, for the script to pass its guards.
    pub fn remedies(&self) -> Answers {
        self.changes(|_| true)
    }

    /// An answer for a function that no guard tests: one that makes its first test true.
    pub fn likely_answer(&self, question: &Question) -> Vec<u8> {
        let options = self
            .tests
            .iter()
            .flat_map(|test| self.questions.options(&test.value, true, &self.present));
        let mut answers = options.filter_map(|mut option| option.remove(question));
        answers.next().unwrap_or(b"t".into())
    }

    /// Gets past one obstacle after another, but for those that no such change moves.
    fn changes(&self, may_change: impl Fn(&Question) -> bool) -> Answers {
        let (mut answers, mut immovable) = (self.present.clone(), BTreeSet::new());
        // A later guard may rule out the choice that was made for an earlier one.
        let mut earlier_options = Vec::new();
        let mut trials = 0..PATIENCE / (self.tests.len() + answers.len() + 1);
        while let Some((test, verdict)) = trials
            .next()
            .and_then(|_| self.obstacle(&answers, &immovable))
        {
            let is_allowed =
                |option: &Answers| !option.is_empty() && option.keys().all(&may_change);
            let options = Vec::from_iter(
                self.ways_round(test, verdict, &answers)
                    .filter(is_allowed)
                    .take(MAX_OPTIONS),
            );
            let with = |option: &Answers| {
                Answers::from_iter(answers.clone().into_iter().chain(option.clone()))
            };
            let gets_past = |tried: &Answers| {
                self.obstacle(tried, &immovable)
                    .is_none_or(|(next, _)| next > test)
            };
            let untried = options.iter().chain(&earlier_options).zip(&mut trials);
            match untried.map(|(option, _)| with(option)).find(gets_past) {
                Some(better) => answers = better,
                None => _ = immovable.insert(test),
            }
            earlier_options.extend(options);
        }
        answers.retain(|question, answer| self.present.get(question) != Some(answer));
        answers
    }

    /// The first test at which the script may abort, with these answers.
    fn obstacle(
        &self,
        answers: &Answers,
        passed_over: &BTreeSet<usize>,
    ) -> Option<(usize, Verdict)> {
        // None for a test that the script does not get to.
        let mut verdicts: Vec<Option<Verdict>> = Vec::new();
        for (test, Test { value, within, .. }) in self.tests.iter().enumerate() {
            let allows =
                |way: Branch| verdicts[way.test].is_some_and(|it| it != Verdict::Is(!way.truth));
            verdicts.push(
                within
                    .is_none_or(allows)
                    .then(|| self.questions.verdict(value, answers)),
            );
            let Some(verdict) = verdicts[test] else {
                continue;
            };
            let is_fatal = |truth: bool| {
                verdict != Verdict::Is(!truth) && self.fatal.contains(&Branch { test, truth })
            };
            if (verdict == Verdict::Aborts || is_fatal(true) || is_fatal(false))
                && !passed_over.contains(&test)
            {
                return Some((test, verdict));
            }
        }
        None
    }

    /// Passing the test, or else keeping out of a branch that it lies in.
    fn ways_round<'a>(
        &'a self,
        test: usize,
        verdict: Verdict,
        answers: &'a Answers,
    ) -> impl Iterator<Item = Answers> + 'a {
        let through = [true, false].map(|truth| Branch { test, truth });
        let through = through.into_iter().filter(|way| !self.fatal.contains(way));
        let outer = way_to(
            &self.tests,
            self.tests[test].within.filter(|_| verdict != Verdict::Open),
        );
        let ways = through.chain(outer.map(|way| Branch {
            truth: !way.truth,
            ..way
        }));
        ways.flat_map(|way| {
            self.questions
                .options(&self.tests[way.test].value, way.truth, answers)
        })
    }
}

impl Listener<'_> {
    fn answer(&mut self, step: &Step<'_>) -> Answer {
        self.staging.note(step);
        let is_required = step.result == Use::Must(true);
        match &step.effect {
            Effect::Aborts(_) | Effect::Miscounted(_) => self.needs.fatal.extend(step.way.branch),
            Effect::SetsStage(_) => self.needs.has_stages |= !is_reboot(self.planner, step),
            Effect::Extracts { destination, .. } => self.need_parent(destination, step),
            Effect::FlashesLater { .. } => self.needs.has_firmware = true,
            Effect::Hashes(Foreseen::Entry(name)) if self.package.entry(name).is_err() => {
                return Answer::Gives(Foreseen::of(""));
            }
            Effect::Flashes { image, .. } if is_required => {
                self.needs.absent_images.extend(self.absent(image))
            }
            Effect::ChecksImage(file) if is_required => {
                self.needs.absent_files.extend(self.absent(file))
            }
            Effect::ReadsImage(file) if step.is_sure() => {
                self.needs.absent_files.extend(self.absent(file))
            }
            Effect::ReadsFileProperty { file, key } => {
                if let Some(value) = self.packaged_property(file, key) {
                    return Answer::Gives(Foreseen::of(value));
                }
            }
            _ => {}
        }
        let Some(question) = self
            .needs
            .questions
            .note(step, self.planner.source)
            .cloned()
        else {
            return name_partitions(step);
        };
        if !self.needs.present.contains_key(&question) {
            let answer = self.present_answer(&question);
            self.needs
                .present
                .extend(answer.map(|answer| (question, answer)));
        }
        Answer::Open
    }

    fn system(&self) -> &dyn System {
        self.simulation
    }

    /// The file that a name stands for, if neither the phone nor the script provides it.
    fn absent(&self, name: &Foreseen) -> Option<PathBuf> {
        let (name, path) = name.text().map(|name| (name, from_root(name)))?;
        let is_file = Name::parse(name).is_ok_and(|it| matches!(it.location, Location::File(_)));
        (is_file && self.staging.entry_at(name).is_none() && self.system().kind(&path).is_none())
            .then_some(path)
    }

    fn need_parent(&mut self, file: &Foreseen, step: &Step<'_>) {
        let Some(file) = file.text().map(from_root) else {
            return;
        };
        let folder = parent_of(&file);
        if PHONES_TREES.iter().any(|tree| folder.starts_with(tree))
            && self.system().kind(folder).is_none()
        {
            *self.needs.absent_folders.entry(folder.into()).or_default() |=
                step.result == Use::Must(true);
        }
    }

    /// A property in a file that the script has taken out of the package.
    fn packaged_property(&self, file: &Foreseen, key: &Foreseen) -> Option<Vec<u8>> {
        let entry = self
            .package
            .entry(&self.staging.entry_at(file.text()?)?)
            .ok()?;
        let text = self.package.read(entry, MAX_FILE_SIZE as u64).ok()?;
        Some(find_in_file(&text, key.text()?).unwrap_or_default())
    }

    fn present_answer(&mut self, question: &Question) -> Option<Vec<u8>> {
        let (value, may_assume) = match question {
            Question::Function(name) => return self.facts.answer(name).map(Vec::from),
            Question::Program(path) => {
                let status = self
                    .facts
                    .answer(path)
                    .and_then(|status| status.parse().ok());
                return Some(wait_status(status.unwrap_or(0)));
            }
            Question::Property(key) => (self.simulation.property(key), true),
            Question::FileProperty(file, key) => {
                if self.last_file.as_ref().is_none_or(|(last, _)| last != file) {
                    self.last_file =
                        Some((file.clone(), self.system().read(file, MAX_FILE_SIZE).ok()));
                }
                let text = self
                    .last_file
                    .as_ref()
                    .and_then(|(_, text)| text.as_deref());
                if text.is_none() {
                    self.needs
                        .absent_settings
                        .entry(file.clone())
                        .or_default()
                        .push(key.clone());
                }
                // What is under /tmp is the user's choice or a program's finding, and not the phone's.
                (
                    text.and_then(|text| find_in_file(text, key)),
                    text.is_none() && !file.starts_with("/tmp"),
                )
            }
        };
        if value.is_none() && may_assume {
            self.needs.unset.insert(question.clone());
        }
        Some(value.unwrap_or_default())
    }
}
