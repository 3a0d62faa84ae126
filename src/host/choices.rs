//! Finding values for what only a phone can answer, so that a plan's open tests go a wanted way.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::steps::from_root;
use crate::builtins::effects::{Effect, Foreseen, Relation, Term};
use crate::builtins::numbers::integer;
use crate::plan::{Branch, Step, Test};
use crate::script::Source;
use crate::support::text::shown;

/// The most ways to satisfy one test that are considered. Guards name a few dozen phones at most.
pub const MAX_OPTIONS: usize = 128;
const DEVICE_NAME: &[u8] = b"ro.product.device";

/// Something that the user can say of the phone.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Question {
    Property(Vec<u8>),
    FileProperty(PathBuf, Vec<u8>),
    /// Its answer is a wait status, as the script sees it.
    Program(Vec<u8>),
    Function(Vec<u8>),
}

pub type Answers = BTreeMap<Question, Vec<u8>>;

impl Question {
    /// What a step asks, if the user could answer it.
    pub fn of(step: &Step<'_>, source: &Source) -> Option<Self> {
        Some(match &step.effect {
            Effect::ReadsProperty(key) => Self::Property(key.text()?.into()),
            Effect::TestsDevice(_) => Self::Property(DEVICE_NAME.into()),
            Effect::ReadsFileProperty { file, key } => {
                Self::FileProperty(from_root(file.text()?), key.text()?.into())
            }
            Effect::Runs(words) => Self::Program(
                words
                    .first()?
                    .text()
                    .filter(|path| path.starts_with(b"/"))?
                    .into(),
            ),
            Effect::CallsOut(_) => Self::Function(source.word(step.call.span).into()),
            _ => return None,
        })
    }

    /// The option that gives this answer, ready for a shell. A file's property has none.
    pub fn flag(&self, answer: &[u8]) -> Option<String> {
        let (flag, name, value) = match self {
            Self::Property(key) => ("--prop", key, answer.to_vec()),
            Self::Function(name) => ("--answer", name, answer.to_vec()),
            Self::Program(path) => ("--answer", path, exit_status(answer)?.to_string().into()),
            Self::FileProperty(..) => return None,
        };
        Some(format!(
            "{flag} {}",
            shell_word(&[name, &b"="[..], &value].concat())
        ))
    }

    fn can_be(&self, answer: &[u8]) -> bool {
        match self {
            Self::Program(_) => exit_status(answer).is_some(),
            Self::Function(_) => true,
            Self::Property(_) | Self::FileProperty(..) => {
                answer.trim_ascii() == answer && !answer.contains(&b'\n')
            }
        }
    }
}

fn exit_status(wait_status: &[u8]) -> Option<u8> {
    let status = (integer::<u16>(wait_status)? >> 8) as u8;
    (self::wait_status(status) == wait_status).then_some(status)
}

/// What `run_program` gives.
pub fn wait_status(exit_status: u8) -> Vec<u8> {
    (u16::from(exit_status) << 8).to_string().into()
}

/// One word that a shell takes literally.
pub fn shell_word(text: &[u8]) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-+=.,:/@%".contains(byte);
    let printable = str::from_utf8(text)
        .ok()
        .filter(|it| !it.contains(char::is_control));
    let word = printable.map_or_else(|| shown(text), str::to_owned);
    match text.iter().all(is_plain) && !text.is_empty() {
        true => word,
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}

/// How a test comes out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Is(bool),
    Open,
    /// It compares integers, and one is none.
    Aborts,
}

/// The questions of a plan, by the numbers of the steps that ask them.
#[derive(Default)]
pub struct Questions {
    asked: BTreeMap<usize, Question>,
    /// The steps that compare the phone's name with this one, and give "OK" or "ERROR".
    device_tests: BTreeMap<usize, Vec<u8>>,
}

impl Questions {
    pub fn note(&mut self, step: &Step<'_>, source: &Source) -> Option<&Question> {
        let question = Question::of(step, source)?;
        if let Effect::TestsDevice(name) = &step.effect {
            self.device_tests.insert(step.number, name.text()?.into());
        }
        Some(self.asked.entry(step.number).or_insert(question))
    }

    fn step_of(&self, value: &Foreseen) -> Option<(usize, &Question)> {
        match value {
            Foreseen::Open(term) if let Term::Step(number) = **term => {
                Some((number, self.asked.get(&number)?))
            }
            _ => None,
        }
    }

    /// What the step with this number gives for an answer.
    fn given<'a>(&self, number: usize, answer: &'a [u8]) -> &'a [u8] {
        match self.device_tests.get(&number) {
            Some(name) if name == answer => b"OK",
            Some(_) => b"ERROR",
            None => answer,
        }
    }

    fn text<'a>(&self, value: &'a Foreseen, answers: &'a Answers) -> Option<&'a [u8]> {
        let answered = |(number, question)| Some(self.given(number, answers.get(question)?));
        value.text().or_else(|| answered(self.step_of(value)?))
    }

    pub fn verdict(&self, value: &Foreseen, answers: &Answers) -> Verdict {
        let known = self.text(value, answers).map(|text| !text.is_empty());
        let term = match (value, known.or(value.truth())) {
            (_, Some(truth)) => return Verdict::Is(truth),
            (Foreseen::Open(term), None) => term,
            _ => return Verdict::Open,
        };
        match &**term {
            Term::Relation(left, relation, right) => {
                match self.text(left, answers).zip(self.text(right, answers)) {
                    Some((left, right)) => relation
                        .holds(left, right)
                        .map_or(Verdict::Aborts, Verdict::Is),
                    None => Verdict::Open,
                }
            }
            Term::Not(inner) => match self.verdict(inner, answers) {
                Verdict::Is(truth) => Verdict::Is(!truth),
                other => other,
            },
            Term::All(parts) => self.first_that_is(false, parts, answers),
            Term::Any(parts) => self.first_that_is(true, parts, answers),
            _ => Verdict::Open,
        }
    }

    fn first_that_is(&self, truth: bool, parts: &[Foreseen], answers: &Answers) -> Verdict {
        let mut otherwise = Verdict::Is(!truth);
        for part in parts {
            match self.verdict(part, answers) {
                Verdict::Open => otherwise = Verdict::Open,
                verdict if verdict != Verdict::Is(!truth) => return verdict,
                _ => {}
            }
        }
        otherwise
    }

    /// Changes to the answers that may each give a value this truth, in the script's order.
    pub fn options(&self, value: &Foreseen, truth: bool, answers: &Answers) -> Vec<Answers> {
        if self.verdict(value, answers) == Verdict::Is(truth) {
            return vec![Answers::new()];
        }
        let Foreseen::Open(term) = value else {
            return Vec::new();
        };
        let each = |part| self.options(part, truth, answers);
        match (&**term, truth) {
            (Term::Step(_), _) => {
                self.answer_so_that(value, b"t", answers, |text| text.is_empty() != truth)
            }
            (Term::Relation(left, relation, right), _) => {
                self.relate(left, *relation, right, truth, answers)
            }
            (Term::Not(inner), _) => self.options(inner, !truth, answers),
            (Term::Any(parts), true) | (Term::All(parts), false) => {
                parts.iter().flat_map(each).take(MAX_OPTIONS).collect()
            }
            // A part that nothing here decides is left to the phone.
            (Term::All(parts), true) | (Term::Any(parts), false) => parts
                .iter()
                .map(each)
                .filter(|options| options.iter().any(|it| !it.is_empty()))
                .take(MAX_OPTIONS)
                .reduce(combined)
                .unwrap_or_default(),
            _ => Vec::new(),
        }
    }

    fn relate(
        &self,
        left: &Foreseen,
        relation: Relation,
        right: &Foreseen,
        truth: bool,
        answers: &Answers,
    ) -> Vec<Answers> {
        let mut options = Vec::new();
        if let Some(right) = self.text(right, answers) {
            options = self.answer_so_that(left, right, answers, |left| {
                relation.holds(left, right) == Some(truth)
            });
        }
        if let Some(left) = self.text(left, answers) {
            options.extend(self.answer_so_that(right, left, answers, |right| {
                relation.holds(left, right) == Some(truth)
            }));
        }
        options
    }

    /// Answers for the question behind `value` that suit `fits`, the nearest to `near` first.
    fn answer_so_that(
        &self,
        value: &Foreseen,
        near: &[u8],
        answers: &Answers,
        fits: impl Fn(&[u8]) -> bool,
    ) -> Vec<Answers> {
        let Some((number, question)) = self.step_of(value) else {
            return Vec::new();
        };
        let near = self.device_tests.get(&number).map_or(near, Vec::as_slice);
        let mut candidates = vec![near.to_vec()];
        // Two tests may each look for a part of one property.
        let present = answers.get(question).filter(|present| !present.is_empty());
        candidates.extend(present.map(|present| [present, near].concat()));
        if let Some(whole) =
            integer::<i64>(near).filter(|_| !matches!(question, Question::Program(_)))
        {
            candidates.extend([1, -1].map(|step| whole.saturating_add(step).to_string().into()));
        }
        candidates.extend(["", "other", "0", "256"].map(Vec::from));
        candidates.retain(|answer| question.can_be(answer) && fits(self.given(number, answer)));
        let option = |answer| Answers::from([(question.clone(), answer)]);
        candidates.into_iter().take(2).map(option).collect()
    }

    /// Answers that lead a script down a branch, as far as the user has a say.
    pub fn leading_to(&self, tests: &[Test], branch: Option<Branch>) -> Answers {
        let mut answers = Answers::new();
        for Branch { test, truth } in way_to(tests, branch) {
            let options = self.options(&tests[test].value, truth, &answers);
            let is_new = |option: &Answers| option.keys().all(|it| !answers.contains_key(it));
            let option = options.into_iter().find(is_new);
            answers.extend(option.unwrap_or_default());
        }
        answers
    }
}

/// A branch and those that it lies in, innermost first.
pub fn way_to(tests: &[Test], branch: Option<Branch>) -> impl Iterator<Item = Branch> {
    std::iter::successors(branch, |branch| tests[branch.test].within)
}

/// Each of the first with each of the second.
fn combined(first: Vec<Answers>, second: Vec<Answers>) -> Vec<Answers> {
    let with =
        |one: &Answers, other: &Answers| one.clone().into_iter().chain(other.clone()).collect();
    let all = first
        .iter()
        .flat_map(|one| second.iter().map(move |other| with(one, other)));
    all.take(MAX_OPTIONS).collect()
}
