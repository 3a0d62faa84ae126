//! The evaluator's twin, for values that may be open. It visits each expression at most once.

use std::rc::Rc;

use super::aborts::Aborting;
use super::{Answer, Branch, Facts, Planner, Step, Test, Use, Way};
use crate::builtins::effects::{Arguments, Effect, Effects, Foreseen, Relation, Term};
use crate::script::{Expr, Kind, Link, Operator, Span};

/// Asserts can nest, so quoting each test whole would not be linear.
const MAX_QUOTED: usize = 4096;

/// Why an expression gives no value.
enum End {
    Aborted,
    Stopped,
}

type Walked = Result<Foreseen, End>;

pub struct Walk<'w, 's> {
    planner: Planner<'s>,
    facts: &'w mut dyn Facts<'s>,
    /// What ends before this byte has been evaluated already.
    start: u32,
    aborting: Aborting,
    tests: Vec<Test>,
    step_count: usize,
    /// Once the phone may have rebooted, no later step is sure.
    still_running: Option<Branch>,
}

/// A value that is known only to be true, or to be false.
fn with_truth(truth: bool) -> Foreseen {
    match truth {
        true => Term::True(Rc::default()).into(),
        false => Foreseen::of(""),
    }
}

/// The way on, or None if it ends in an abort.
fn survivor(walked: Walked) -> Result<Option<Foreseen>, End> {
    match walked {
        Err(End::Aborted) => Ok(None),
        other => other.map(Some),
    }
}

impl<'w, 's> Walk<'w, 's> {
    pub fn new(planner: Planner<'s>, start: u32, facts: &'w mut dyn Facts<'s>) -> Self {
        Self {
            planner,
            facts,
            start,
            aborting: Aborting::find(planner),
            tests: Vec::new(),
            step_count: 0,
            still_running: None,
        }
    }

    pub fn run(mut self) -> Vec<Test> {
        let _ = self.walk(self.planner.root, Use::Dropped, Way::default());
        self.tests
    }

    #[cfg(feature = "host")]
    pub fn value(mut self) -> Option<Foreseen> {
        self.walk(self.planner.root, Use::Value, Way::default())
            .ok()
    }

    fn is_past(&self, expr: &Expr) -> bool {
        expr.span.end <= self.start
    }

    fn walk(&mut self, expr: &'s Expr, result: Use, way: Way) -> Walked {
        match &expr.kind {
            Kind::Literal => Ok(Foreseen::of(self.planner.source.word(expr.span))),
            _ if self.is_past(expr) => Ok(Foreseen::unknown()),
            Kind::Group(inner) => self.walk(inner, result, way),
            Kind::Not { count, operand } => self.negate(operand, count % 2 == 1, result, way),
            Kind::If(parts) => self.choose(parts, result, way),
            Kind::Chain(links) => self.chain(links, result, way),
            Kind::Call(arguments) => self.call(expr, arguments, result, way),
        }
    }

    fn negate(&mut self, operand: &'s Expr, flips: bool, result: Use, way: Way) -> Walked {
        let used = match result {
            Use::Must(truth) => Use::Must(truth != flips),
            _ => Use::Tested,
        };
        let value = self.walk(operand, used, way)?;
        Ok(match value.truth() {
            Some(truth) => Foreseen::of_truth(truth != flips),
            None if flips => Term::Not(value).into(),
            None => Term::All(vec![value]).into(),
        })
    }

    fn add_test(
        &mut self,
        span: Span,
        value: Foreseen,
        way: Way,
        passes_if: Option<bool>,
    ) -> usize {
        self.tests.push(Test {
            span,
            value,
            within: way.branch.or(self.still_running),
            passes_if,
        });
        self.tests.len() - 1
    }

    /// The way on from an open test, where it has this truth.
    fn branch(&self, way: Way, test: usize, truth: bool) -> Way {
        match self.tests[test].passes_if {
            Some(passing) if passing == truth => way,
            passing => Way {
                branch: Some(Branch { test, truth }),
                is_doomed: way.is_doomed || passing.is_some(),
                ..way
            },
        }
    }

    fn choose(&mut self, parts: &'s [Expr], result: Use, way: Way) -> Walked {
        let (test, branches) = (&parts[0], &parts[1..]);
        let branch = |truth: bool| branches.get(usize::from(!truth));
        if let Some(reached) = branches
            .iter()
            .find(|it| self.is_past(test) && !self.is_past(it))
        {
            return self.walk(reached, result, way);
        }
        let aborts = |truth| branch(truth).is_some_and(|it| self.aborting.holds(it));
        let passes_if = (aborts(true) != aborts(false)).then(|| aborts(false));
        let value = self.walk(test, passes_if.map_or(Use::Tested, Use::Must), way)?;
        let follow = |walk: &mut Self, truth, way| match branch(truth) {
            Some(branch) => walk.walk(branch, result, way),
            None => Ok(Foreseen::of("")),
        };
        if let Some(truth) = value.truth() {
            let decided_by = Some(test.span);
            return follow(self, truth, Way { decided_by, ..way });
        }
        let test = self.add_test(test.span, value, way, passes_if);
        let then = survivor(follow(self, true, self.branch(way, test, true)))?;
        let otherwise = survivor(follow(self, false, self.branch(way, test, false)))?;
        match (then, otherwise) {
            (Some(one), Some(other)) if one.text().is_none() || one != other => {
                Ok(Foreseen::unknown())
            }
            (one, other) => one.or(other).ok_or(End::Aborted),
        }
    }

    /// What becomes of the value that the chain has after each of its links.
    fn uses(&self, links: &[Link], whole: Use) -> Vec<Use> {
        let mut uses = vec![whole; links.len()];
        for (index, link) in links.iter().enumerate().skip(1).rev() {
            let goes_on_if = link.operator == Operator::And;
            uses[index - 1] = match link.operator {
                Operator::Then => Use::Dropped,
                Operator::Equal | Operator::NotEqual | Operator::Join => Use::Value,
                _ if self.aborting.holds(&link.operand) => Use::Must(!goes_on_if),
                _ if uses[index] == Use::Must(goes_on_if) => Use::Must(goes_on_if),
                Operator::And | Operator::Or => Use::Tested,
            };
        }
        uses
    }

    fn chain(&mut self, links: &'s [Link], result: Use, way: Way) -> Walked {
        let uses = self.uses(links, result);
        let mut index = links.partition_point(|link| self.is_past(&link.operand));
        let (mut value, mut span) = match links.get(index) {
            // The run got here, so the test before let it.
            Some(Link {
                operator: Operator::And,
                operand,
            }) => (with_truth(true), operand.span),
            Some(Link {
                operator: Operator::Or,
                operand,
            }) => (with_truth(false), operand.span),
            other => (
                Foreseen::unknown(),
                other.map_or(Span::default(), |link| link.operand.span),
            ),
        };
        while let Some(Link { operator, operand }) = links.get(index) {
            let is_alike = |link: &&Link| link.operator == *operator;
            let count = match operator {
                Operator::And | Operator::Or | Operator::Join => {
                    links[index..].iter().take_while(is_alike).count()
                }
                _ => 1,
            };
            let run = &links[index..index + count];
            value = match operator {
                Operator::Then => {
                    span = operand.span;
                    self.walk(operand, uses[index], way)?
                }
                Operator::Equal => {
                    value.related(Relation::Equal, self.walk(operand, Use::Value, way)?)
                }
                Operator::NotEqual => {
                    value.related(Relation::NotEqual, self.walk(operand, Use::Value, way)?)
                }
                Operator::Join => self.join(value, run, way)?,
                Operator::And | Operator::Or => {
                    self.short_circuit((value, span), run, &uses[index - 1..], way)?
                }
            };
            span = span.to(run[count - 1].operand.span);
            index += count;
        }
        Ok(value)
    }

    fn join(&mut self, first: Foreseen, links: &'s [Link], way: Way) -> Walked {
        let mut parts = vec![first];
        for link in links {
            parts.push(self.walk(&link.operand, Use::Value, way)?);
        }
        Ok(Foreseen::joined(&parts))
    }

    /// A run of `&&` or of `||`. `uses` starts with that of the first value.
    fn short_circuit(
        &mut self,
        first: (Foreseen, Span),
        links: &'s [Link],
        uses: &[Use],
        way: Way,
    ) -> Walked {
        let goes_on_if = links[0].operator == Operator::And;
        let combined = |mut open: Vec<Foreseen>| match (open.len(), goes_on_if) {
            (1, _) => open.remove(0),
            (_, true) => Term::All(open).into(),
            (_, false) => Term::Any(open).into(),
        };
        let ((mut value, mut span), start) = (first, way);
        // The open values so far, and the way on which none of them has ended the run.
        let (mut open, mut way, mut whole) = (Vec::new(), way, span);
        for (index, Link { operand, .. }) in links.iter().enumerate() {
            match value.truth() {
                Some(truth) if truth != goes_on_if => break,
                Some(_) if span.start < operand.span.start => way.decided_by = Some(whole),
                Some(_) => {}
                None => open.push(value.clone()),
            }
            if self.aborting.holds(operand) && !open.is_empty() {
                let guard = self.add_test(whole, combined(open), start, Some(!goes_on_if));
                survivor(self.walk(
                    operand,
                    uses[index + 1],
                    self.branch(start, guard, goes_on_if),
                ))?;
                return Ok(with_truth(!goes_on_if));
            }
            if value.truth().is_none() && uses[index] != Use::Must(goes_on_if) {
                let test = self.add_test(span, value, way, None);
                way = self.branch(way, test, goes_on_if);
            }
            value = match self.walk(operand, uses[index + 1], way) {
                Err(End::Aborted) if !open.is_empty() => return Ok(with_truth(!goes_on_if)),
                walked => walked?,
            };
            (span, whole) = (operand.span, whole.to(operand.span));
        }
        Ok(match value.truth() {
            _ if open.is_empty() => value,
            Some(truth) if truth != goes_on_if => with_truth(truth),
            // This keeps the truth of the open values, and does not claim their text.
            Some(_) if goes_on_if => Term::All(open).into(),
            Some(_) => Term::Any(open).into(),
            None => {
                open.push(value);
                combined(open)
            }
        })
    }

    fn arguments(&mut self, arguments: &'s [Expr], way: Way) -> Result<Vec<Foreseen>, End> {
        let walk = |argument| self.walk(argument, Use::Value, way);
        arguments.iter().map(walk).collect()
    }

    /// A function that a Rust program has added need not evaluate its arguments.
    fn arguments_of_other(
        &mut self,
        call: &'s Expr,
        arguments: &'s [Expr],
        way: Way,
    ) -> Result<Vec<Foreseen>, End> {
        let is_plain = |argument: &Expr| argument.kind == Kind::Literal;
        if arguments.iter().all(is_plain)
            || !self
                .planner
                .functions
                .is_added(&self.planner.source.word(call.span))
        {
            return self.arguments(arguments, way);
        }
        let test = self.add_test(call.span, Foreseen::unknown(), way, None);
        let way = self.branch(way, test, true);
        let walk = |argument| {
            Ok(survivor(self.walk(argument, Use::Value, way))?.unwrap_or_else(Foreseen::unknown))
        };
        arguments.iter().map(walk).collect()
    }

    fn call(&mut self, call: &'s Expr, arguments: &'s [Expr], result: Use, way: Way) -> Walked {
        let step = |walk: &mut Self, effect| walk.step(call, call.span, effect, result, way);
        let name = self.planner.source.word(call.span);
        let Some(entry) = self.planner.functions.entry(&name) else {
            let arguments = self.arguments_of_other(call, arguments, way)?;
            return step(self, Effect::CallsOut(arguments));
        };
        if let Some(problem) = entry.builtin.count_problem(arguments.len()) {
            return step(self, Effect::Miscounted(problem));
        }
        let arguments = &arguments[..entry
            .builtin
            .surplus(arguments.len())
            .unwrap_or(arguments.len())];
        match entry.effects {
            Effects::Chooses => self.choose(arguments, result, way),
            Effects::Asserts => self.assert(call, arguments, way),
            Effects::Aborts => {
                let message = self
                    .arguments(&arguments[..arguments.len().min(1)], way)?
                    .pop();
                step(
                    self,
                    Effect::Aborts(message.unwrap_or(Foreseen::of("called abort()"))),
                )
            }
            Effects::Computes(compute) => Ok(compute(Arguments(&self.arguments(arguments, way)?))),
            Effects::Does(effect) => {
                let effect = effect(Arguments(&self.arguments(arguments, way)?));
                step(self, effect)
            }
            Effects::Reboots(effect) => {
                let effect = effect(Arguments(&self.arguments(arguments, way)?));
                let value = step(self, effect)?;
                let test = self.add_test(call.span, value.clone(), way, None);
                self.still_running = Some(Branch { test, truth: false });
                Ok(value)
            }
        }
    }

    fn assert(&mut self, call: &'s Expr, tests: &'s [Expr], way: Way) -> Walked {
        for test in tests {
            if self.is_past(test) {
                continue;
            }
            let value = self.walk(test, Use::Must(true), way)?;
            let fail = |walk: &mut Self, way| {
                let text = walk.planner.source.text(test.span);
                let message = [b"assert failed: ", &text[..text.len().min(MAX_QUOTED)]].concat();
                walk.step(
                    call,
                    test.span,
                    Effect::Aborts(Foreseen::of(message)),
                    Use::Dropped,
                    way,
                )
            };
            match value.truth() {
                Some(true) => {}
                Some(false) => {
                    let decided_by = Some(test.span);
                    return fail(self, Way { decided_by, ..way });
                }
                None => {
                    let guard = self.add_test(test.span, value, way, Some(true));
                    survivor(fail(self, self.branch(way, guard, false)))?;
                }
            }
        }
        Ok(Foreseen::of(""))
    }

    fn step(
        &mut self,
        call: &'s Expr,
        span: Span,
        effect: Effect,
        result: Use,
        mut way: Way,
    ) -> Walked {
        way.branch = way.branch.or(self.still_running);
        let step = Step {
            number: self.step_count,
            call,
            span,
            effect,
            result,
            way,
        };
        self.step_count += 1;
        match (self.facts.answer(&step, &self.tests), &step.effect) {
            #[cfg(feature = "host")]
            (Answer::GoesOn, _) => Ok(Foreseen::unknown()),
            (Answer::Stop, _) => Err(End::Stopped),
            (_, Effect::Aborts(_) | Effect::Miscounted(_)) => Err(End::Aborted),
            (Answer::Gives(value), _) => Ok(value),
            (Answer::Open, Effect::Loads(Foreseen::Text(name))) => {
                Ok(Foreseen::Entry(name.clone()))
            }
            (Answer::Open, Effect::Maps(Foreseen::Text(name))) => {
                Ok(Foreseen::Logical(name.clone()))
            }
            (Answer::Open, _) => Ok(Term::Step(step.number).into()),
        }
    }
}
