//! What is sure to follow a place in a script.

use super::{Expr, Kind, Link, Operator, Source, Span};

impl Expr {
    /// The calls that follow, in order, once the call at `place` has succeeded, unless the script aborts.
    ///
    /// Functions choose which arguments to evaluate, so only those of `assert` are looked into.
    pub(crate) fn calls_sure_after(&self, source: &Source, place: Span) -> Vec<&Expr> {
        let mut calls = Vec::new();
        self.follow(source, place, &mut calls);
        calls
    }

    fn follow<'a>(&'a self, source: &Source, place: Span, calls: &mut Vec<&'a Expr>) {
        let holds = |part: &Expr| part.span.start <= place.start && place.end <= part.span.end;
        match &self.kind {
            Kind::Literal => {}
            Kind::Group(inner) | Kind::Not { operand: inner, .. } => {
                inner.follow(source, place, calls);
            }
            Kind::Call(parts) | Kind::If(parts) => {
                let mut rest = parts.iter();
                if let Some(part) = rest.find(|part| holds(part)) {
                    part.follow(source, place, calls);
                }
                if self.is_assert(source) {
                    rest.for_each(|part| part.collect_sure(source, calls));
                }
            }
            Kind::Chain(links) => {
                let mut rest = links.iter();
                if let Some(link) = rest.find(|link| holds(&link.operand)) {
                    link.operand.follow(source, place, calls);
                    let is_next =
                        |next: &&Link| next.operator == Operator::And && link.operand.span == place;
                    if let Some(next) = rest.as_slice().first().filter(is_next) {
                        next.operand.collect_sure(source, calls);
                    }
                }
                rest.filter(|link| link.operator.always_evaluates())
                    .for_each(|link| link.operand.collect_sure(source, calls));
            }
        }
    }

    fn collect_sure<'a>(&'a self, source: &Source, calls: &mut Vec<&'a Expr>) {
        match &self.kind {
            Kind::Literal => {}
            Kind::Group(inner) | Kind::Not { operand: inner, .. } => {
                inner.collect_sure(source, calls);
            }
            Kind::Call(parts) if self.is_assert(source) => {
                parts
                    .iter()
                    .for_each(|part| part.collect_sure(source, calls));
            }
            Kind::Call(_) => calls.push(self),
            Kind::If(parts) => parts[0].collect_sure(source, calls),
            Kind::Chain(links) => links
                .iter()
                .filter(|link| link.operator.always_evaluates())
                .for_each(|link| link.operand.collect_sure(source, calls)),
        }
    }

    fn is_assert(&self, source: &Source) -> bool {
        self.arguments_of(source, "assert").is_some()
    }

    /// The arguments, if this is a call of the named function.
    pub(crate) fn arguments_of(&self, source: &Source, function: &str) -> Option<&[Expr]> {
        match &self.kind {
            Kind::Call(arguments) if *source.word(self.span) == *function.as_bytes() => {
                Some(arguments)
            }
            _ => None,
        }
    }
}

impl Operator {
    fn always_evaluates(self) -> bool {
        !matches!(self, Self::And | Self::Or)
    }
}
