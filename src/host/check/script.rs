//! A script as far as it parses, its plan, and places in it.

use std::convert::Infallible;

use super::report::Place;
use crate::builtins::Functions;
use crate::builtins::effects::{Effect, Foreseen};
use crate::host::simulation::partition_at;
use crate::host::steps::name_partitions;
use crate::plan::{Answer, Planner, Step, Test};
use crate::script::{Expr, Kind, Script, Source, Span, SyntaxError};

pub struct Parsed {
    pub file: String,
    pub saved: Vec<u8>,
    pub source: Source,
    pub errors: Vec<SyntaxError>,
    root: Option<Expr>,
}

/// A call as it is written, whether or not a run can get to it.
pub struct Call<'a> {
    pub expr: &'a Expr,
    pub name: String,
    pub arguments: &'a [Expr],
}

impl Parsed {
    pub fn new(file: String, saved: Vec<u8>) -> Self {
        let (source, root, errors) = match Script::parse(&saved) {
            Ok(script) => (script.source, Some(script.root), Vec::new()),
            Err(rejected) => (rejected.source, rejected.remainder, rejected.errors),
        };
        Self {
            file,
            saved,
            source,
            errors,
            root,
        }
    }

    /// The steps on any phone. They go on past an abort that is sure, so that it hides nothing.
    pub fn plan<'s>(
        &'s self,
        functions: &'s Functions,
        has_entry: &dyn Fn(&[u8]) -> bool,
    ) -> Vec<Step<'s>> {
        let (source, Some(root)) = (&self.source, &self.root) else {
            return Vec::new();
        };
        let mut facts = |step: &Step<'_>, _: &[Test]| match &step.effect {
            Effect::Miscounted(_) => Answer::GoesOn,
            Effect::Aborts(_) if step.is_sure() => Answer::GoesOn,
            Effect::Hashes(Foreseen::Entry(name)) if !has_entry(name) => {
                Answer::Gives(Foreseen::of(""))
            }
            Effect::ReadsProperty(_) => Answer::Open,
            _ => name_partitions(step),
        };
        Planner {
            source,
            root,
            functions,
        }
        .plan(&mut facts)
        .steps
    }

    /// In the order of the text.
    pub fn calls(&self) -> Vec<Call<'_>> {
        let mut calls = Vec::new();
        let Some(root) = &self.root else { return calls };
        let Ok(()) = root.try_visit::<Infallible>(&mut |expr| {
            if let Kind::Call(arguments) = &expr.kind {
                let name = String::from_utf8_lossy(&self.source.word(expr.span)).into_owned();
                calls.push(Call {
                    expr,
                    name,
                    arguments,
                });
            }
            Ok(())
        });
        calls
    }

    pub fn arguments<'s>(&self, step: &Step<'s>) -> &'s [Expr] {
        match &step.call.kind {
            Kind::Call(arguments) => arguments,
            _ => &[],
        }
    }

    pub fn place(&self, span: Span) -> Place {
        Place::new(
            &self.file,
            self.source.line(span),
            self.source.bytes(),
            span.range(),
        )
    }

    pub fn name_place(&self, call: &Expr) -> Place {
        self.place(self.source.word_span(call.span))
    }

    /// The place of the argument that is just this text, or else of the first.
    pub fn argument_place(&self, step: &Step<'_>, text: &[u8]) -> Place {
        let arguments = self.arguments(step);
        let is_it = |it: &&Expr| it.kind == Kind::Literal && *self.source.word(it.span) == *text;
        let argument = arguments.iter().find(is_it).or(arguments.first());
        self.place(argument.map_or(step.span, |it| it.span))
    }
}

/// Whether a destination is a partition, as far as its start tells.
pub fn is_partition(path: &Foreseen) -> bool {
    partition_at(path.start()).is_some() || path.start().starts_with(b"/dev/block/")
}
