//! Which expressions can only end in an abort.

use std::collections::BTreeSet;

use super::Planner;
use crate::builtins::effects::Effects;
use crate::script::{Expr, Kind, Operator, Span};

#[derive(Clone, Copy, Default)]
struct Ending {
    always_aborts: bool,
    /// A reboot ends the script before any abort that follows it.
    may_reboot: bool,
}

impl Ending {
    fn then(self, next: Self) -> Self {
        Self {
            always_aborts: self.always_aborts || (next.always_aborts && !self.may_reboot),
            may_reboot: self.may_reboot || next.may_reboot,
        }
    }

    fn or(self, other: Self) -> Self {
        Self {
            always_aborts: self.always_aborts && other.always_aborts,
            may_reboot: self.may_reboot || other.may_reboot,
        }
    }
}

/// Found in one pass, so that asking at every test stays linear.
pub struct Aborting(BTreeSet<(u32, u32)>);

impl Aborting {
    pub fn find(planner: Planner<'_>) -> Self {
        let mut found = Self(BTreeSet::new());
        found.visit(planner, planner.root);
        found
    }

    pub fn holds(&self, expr: &Expr) -> bool {
        self.0.contains(&key(expr.span))
    }

    fn visit(&mut self, planner: Planner<'_>, expr: &Expr) -> Ending {
        let ending = match &expr.kind {
            Kind::Literal => Ending::default(),
            Kind::Group(inner) | Kind::Not { operand: inner, .. } => self.visit(planner, inner),
            Kind::If(parts) => self.visit_choice(planner, parts),
            Kind::Chain(links) => links.iter().fold(Ending::default(), |before, link| {
                let operand = self.visit(planner, &link.operand);
                before.then(match link.operator {
                    Operator::And | Operator::Or => operand.or(Ending::default()),
                    _ => operand,
                })
            }),
            Kind::Call(arguments) => self.visit_call(planner, expr, arguments),
        };
        if ending.always_aborts {
            self.0.insert(key(expr.span));
        }
        ending
    }

    fn visit_choice(&mut self, planner: Planner<'_>, parts: &[Expr]) -> Ending {
        let mut endings = parts.iter().map(|part| self.visit(planner, part));
        let [test, then, otherwise] = [(); 3].map(|()| endings.next().unwrap_or_default());
        test.then(then.or(otherwise))
    }

    fn visit_call(&mut self, planner: Planner<'_>, call: &Expr, arguments: &[Expr]) -> Ending {
        let entry = planner.functions.entry(&planner.source.word(call.span));
        let effects = entry.map(|entry| entry.effects);
        if matches!(effects, Some(Effects::Chooses)) {
            return self.visit_choice(planner, arguments);
        }
        // A function need not evaluate its arguments.
        let maybe = |argument| self.visit(planner, argument).or(Ending::default());
        let inner = arguments
            .iter()
            .map(maybe)
            .fold(Ending::default(), Ending::then);
        inner.then(Ending {
            always_aborts: matches!(effects, Some(Effects::Aborts)),
            may_reboot: matches!(effects, Some(Effects::Reboots(_))),
        })
    }
}

fn key(span: Span) -> (u32, u32) {
    (span.start, span.end)
}
