//! Going through a script without a phone.
//!
//! A value is known or not. What a phone would answer is not known: both ways from such a test are
//! taken, and an abort that hangs on it is passed over. Tests of the images are known, and hold.

use std::collections::BTreeMap;
use std::convert::Infallible;

use super::Job;
use super::progress::Progress;
use super::roles::{Extent, Input, Role, Write};
use crate::builtins::Functions;
use crate::device::{Files, System, parent_of};
use crate::host::screen::Shared;
use crate::host::simulation::survey::constant;
use crate::script::{self, Comparison, Expr, Host, Kind, Link, Operator, Source, Span};
use crate::session::{Abort, Halt, Session, Value};
use crate::support::text::{as_path, shown};

const MAX_NOTES: usize = 200;

#[derive(Default)]
pub struct Findings {
    /// Each partition that was written, and the call that last wrote it.
    pub images: BTreeMap<String, Span>,
    pub notes: Vec<String>,
    /// The partition that was last tested or written, if it was still the user's source then.
    pub suspect: Option<String>,
}

/// How the walk came to an expression.
#[derive(Clone, Copy)]
struct Way {
    /// Whether every test on the way was known.
    is_sure: bool,
    /// Whether an abort here holds: no open test has come since the last test of an image.
    may_abort: bool,
}

type Known = Option<Vec<u8>>;
type Walked = Result<Known, Halt>;

pub struct Walk<'a> {
    job: &'a Job<'a>,
    source: &'a Source,
    builtins: Functions,
    findings: &'a mut Findings,
    progress: &'a Shared<Progress>,
    /// How many calls have tested or written an image.
    image_calls: usize,
}

fn truth(is_true: bool) -> Vec<u8> {
    Vec::from(if is_true { "t" } else { "" })
}

fn halt(message: impl Into<Vec<u8>>, span: Span) -> Halt {
    Halt::Abort(Box::new(Abort {
        message: message.into(),
        cause: None,
        span,
        shows_comparisons: true,
    }))
}

impl<'a> Walk<'a> {
    pub fn new(
        job: &'a Job<'a>,
        findings: &'a mut Findings,
        progress: &'a Shared<Progress>,
    ) -> Self {
        Self {
            job,
            source: &job.script.source,
            builtins: Functions::default(),
            findings,
            progress,
            image_calls: 0,
        }
    }

    pub fn run(mut self, session: &mut Session<'_>) -> Result<Value, Halt> {
        let way = Way {
            is_sure: true,
            may_abort: true,
        };
        self.walk(session, &self.job.script.root, way)?;
        Ok(Value::truth(true))
    }

    fn walk(&mut self, session: &mut Session<'_>, expr: &Expr, way: Way) -> Walked {
        match &expr.kind {
            Kind::Literal => Ok(Some(self.source.word(expr.span).into())),
            Kind::Group(inner) => self.walk(session, inner, way),
            Kind::Not { count, operand } => {
                let value = self.walk(session, operand, way)?;
                Ok(value.map(|value| truth(value.is_empty() == (count % 2 == 1))))
            }
            Kind::If(parts) => self.choose(session, parts, way),
            Kind::Chain(links) => self.chain(session, links, way),
            Kind::Call(arguments) => self.call(session, expr, arguments, way),
        }
    }

    /// The way on from a test, which began when the count of image calls was `since`.
    fn past(&self, way: Way, test: &Known, since: usize) -> Way {
        Way {
            is_sure: way.is_sure && test.is_some(),
            may_abort: test.is_some() && (way.may_abort || self.image_calls > since),
        }
    }

    fn choose(&mut self, session: &mut Session<'_>, parts: &[Expr], way: Way) -> Walked {
        let since = self.image_calls;
        let test = self.walk(session, &parts[0], way)?;
        let way = self.past(way, &test, since);
        let Some(test) = test else {
            return self.walk_all(session, &parts[1..], way);
        };
        match parts.get(1 + usize::from(test.is_empty())) {
            Some(branch) => self.walk(session, branch, way),
            None => Ok(Some(Vec::new())),
        }
    }

    fn walk_all(&mut self, session: &mut Session<'_>, parts: &[Expr], way: Way) -> Walked {
        for part in parts {
            self.walk(session, part, way)?;
        }
        Ok(None)
    }

    fn chain(&mut self, session: &mut Session<'_>, links: &[Link], way: Way) -> Walked {
        let (mut value, mut span): (Known, _) = (None, Span::default());
        let mut since = self.image_calls;
        for (index, Link { operator, operand }) in links.iter().enumerate() {
            let is_true = value.as_ref().map(|value| !value.is_empty());
            value = match (operator, is_true) {
                (Operator::Then, _) => {
                    if index > 0 {
                        session.statement_ended();
                    }
                    (span, since) = (operand.span, self.image_calls);
                    self.walk(session, operand, way)?
                }
                (Operator::And, Some(false)) | (Operator::Or, Some(true)) => value,
                (Operator::And | Operator::Or, _) => {
                    let right = self.walk(session, operand, self.past(way, &value, since))?;
                    value.and(right)
                }
                (Operator::Join, _) => {
                    let sides = value.zip(self.walk(session, operand, way)?);
                    let joined = sides.map(|(left, right)| [left, right].concat());
                    joined.filter(|text| text.len() <= script::MAX_STRING_SIZE)
                }
                (Operator::Equal | Operator::NotEqual, _) => {
                    let sides = value.zip(self.walk(session, operand, way)?);
                    sides.map(|(left, right)| {
                        let sides = [(span, &left[..]), (operand.span, &right[..])];
                        session.compared(Comparison { sides });
                        truth((left == right) == (*operator == Operator::Equal))
                    })
                }
            };
            span = span.to(operand.span);
        }
        Ok(value)
    }

    fn call(
        &mut self,
        session: &mut Session<'_>,
        call: &Expr,
        arguments: &[Expr],
        way: Way,
    ) -> Walked {
        let name = self.source.word(call.span);
        match (&*name, arguments.len()) {
            (b"ifelse", 2 | 3) => return self.choose(session, arguments, way),
            (b"assert", _) => return self.assert(session, arguments, way),
            (b"abort", _) if way.may_abort => {
                let message = arguments.first().and_then(|it| constant(self.source, it));
                return Err(halt(message.unwrap_or("called abort()".into()), call.span));
            }
            (b"update_dynamic_partitions", _) if self.is_known(call) => {
                return self.require(session, call);
            }
            // Repair data is found by a partition's size, which an image does not tell.
            (b"block_image_recover", _) => return Ok(Some(Vec::new())),
            _ => {}
        }
        match self.job.role(&name, arguments) {
            Role::Write(write) => self.write(session, call, &write, way),
            Role::Step => self.stage(session, call, arguments),
            Role::Plain | Role::Check(_) if self.is_known(call) => {
                self.note_suspect(call);
                match script::evaluate(session, self.source, call, true)? {
                    Value::Text(text) => Ok(Some(text)),
                    Value::Blob(_) => Ok(None),
                }
            }
            Role::Opaque => {
                self.note(call, "only a phone can tell what it writes");
                Ok(None)
            }
            Role::Plain | Role::Check(_) | Role::Skipped => {
                if self.builtins.builtin(&name).is_none() {
                    self.add_note(format!("skipped the vendor function {}", shown(&name)));
                }
                self.walk_all(session, arguments, way)
            }
        }
    }

    fn assert(&mut self, session: &mut Session<'_>, tests: &[Expr], way: Way) -> Walked {
        for test in tests {
            let since = self.image_calls;
            let value = self.walk(session, test, way)?;
            if value == Some(Vec::new()) && self.past(way, &value, since).may_abort {
                let message = format!("assert failed: {}", shown(self.source.text(test.span)));
                return Err(halt(message, test.span));
            }
        }
        Ok(None)
    }

    /// Visits the calls in an expression, itself included.
    fn each_role(&self, expr: &Expr, mut visit: impl FnMut(&Expr, Role)) {
        let Ok(()) = expr.try_visit::<Infallible>(&mut |inner| {
            if let Kind::Call(arguments) = &inner.kind {
                visit(
                    inner,
                    self.job.role(&self.source.word(inner.span), arguments),
                );
            }
            Ok(())
        });
    }

    fn is_known(&self, expr: &Expr) -> bool {
        let mut is_known = true;
        self.each_role(expr, |call, role| {
            is_known &= match role {
                Role::Plain => true,
                Role::Check(name) => {
                    self.is_written(&name)
                        || self.job.sources.contains_key(&name.to_ascii_lowercase())
                }
                _ => constant(self.source, call).is_some(),
            };
        });
        is_known
    }

    fn is_written(&self, name: &str) -> bool {
        let partition = self.job.simulation.partition(name);
        self.findings.images.contains_key(&partition.name)
    }

    fn note_suspect(&mut self, expr: &Expr) {
        let mut last = None;
        self.each_role(expr, |_, role| match role {
            Role::Check(partition) | Role::Write(Write { partition, .. }) => last = Some(partition),
            _ => {}
        });
        self.image_calls += usize::from(last.is_some());
        self.findings.suspect = last;
    }

    /// Extracts a file that a later call needs. A phone may have had its directory already.
    fn stage(&mut self, session: &mut Session<'_>, call: &Expr, arguments: &[Expr]) -> Walked {
        let system: &dyn System = &**self.job.simulation;
        let path = constant(self.source, &arguments[1]).unwrap_or_default();
        let _ = system.make_directories(parent_of(as_path(&path)));
        let entry = constant(self.source, &arguments[0]).unwrap_or_default();
        let is_file = self.source.word(call.span).ends_with(b"file");
        if is_file && self.job.package.entry(&entry).is_err() {
            return Ok(None);
        }
        self.require(session, call).map(|_| None)
    }

    /// Runs a call that the images depend on. Its failure ends the work, whatever the script says.
    fn require(&mut self, session: &mut Session<'_>, call: &Expr) -> Walked {
        match script::evaluate_text(session, self.source, call)? {
            value if value.is_empty() => Err(halt("", call.span)),
            value => Ok(Some(value)),
        }
    }

    fn reason_to_skip(&self, write: &Write, call: &Expr, way: Way) -> Option<String> {
        let partition = self.job.simulation.partition(&write.partition);
        let earlier = self.findings.images.get(&partition.name);
        let is_rival = |earlier: &&Span| self.source.text(**earlier) != self.source.text(call.span);
        match (&write.input, earlier.filter(is_rival)) {
            (Input::Entry(entry), _) if self.job.package.entry(entry).is_err() => {
                Some(format!("the package has no {}", shown(entry)))
            }
            (Input::File(file), _) if self.job.simulation.metadata(as_path(file)).is_err() => {
                Some(format!("{} does not come from the package", shown(file)))
            }
            (Input::Entry(_) | Input::File(_), Some(earlier)) if !way.is_sure => Some(format!(
                "line {} has written {} already. Choose with --prop or --answer",
                self.source.line(*earlier),
                partition.name
            )),
            _ => None,
        }
    }

    fn write(&mut self, session: &mut Session<'_>, call: &Expr, write: &Write, way: Way) -> Walked {
        if let Some(reason) = self.reason_to_skip(write, call, way) {
            self.note(call, &reason);
            // A script that insists on an entry which is not there has a broken package.
            let is_absent =
                matches!(&write.input, Input::Entry(it) if self.job.package.entry(it).is_err());
            if is_absent && way.is_sure {
                return script::evaluate_text(session, self.source, call).map(Some);
            }
            return Ok(None);
        }
        let partition = self.job.simulation.partition(&write.partition);
        let failed = |error| {
            halt(
                format!("cannot write {}.img: {error}", partition.name),
                call.span,
            )
        };
        self.progress
            .0
            .borrow_mut()
            .start(format!("{}.img", partition.name));
        self.note_suspect(call);
        if write.extent == Extent::Whole {
            partition.clear().map_err(failed)?;
        }
        let value = self.require(session, call)?;
        let verified = self
            .job
            .survey
            .verified_sizes
            .get(&partition.name.to_ascii_lowercase());
        let length = match write.extent {
            Extent::Blocks if let Some(&size) = verified.filter(|_| partition.grows()) => size,
            Extent::Patched(size) if partition.grows() => size,
            _ => partition.length().map_err(failed)?.unwrap_or(0),
        };
        partition.set_length(length).map_err(failed)?;
        self.findings
            .images
            .insert(partition.name.clone(), call.span);
        Ok(value)
    }

    fn note(&mut self, call: &Expr, reason: &str) {
        let (line, name) = (
            self.source.line(call.span),
            shown(self.source.word(call.span)),
        );
        self.add_note(format!("skipped {name} on line {line}: {reason}"));
    }

    fn add_note(&mut self, note: String) {
        let notes = &mut self.findings.notes;
        if notes.len() < MAX_NOTES && !notes.contains(&note) {
            notes.push(note);
        }
    }
}
