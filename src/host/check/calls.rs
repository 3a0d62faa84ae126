//! The calls in a script, with what is known about each without running it.

use super::report::Place;
use crate::script::{Expr, Kind, Link, Operator, Script, Source, Span, SyntaxError};

/// A script, as far as it parses.
pub struct Parsed {
    pub file: String,
    pub saved: Vec<u8>,
    pub source: Source,
    pub errors: Vec<SyntaxError>,
    root: Option<Expr>,
}

/// What becomes of a call's result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    Ignored,
    /// Tested for truth by `assert`, `&&`, `||` or `!`.
    Required,
    /// Tested for truth to choose a branch.
    Chooses,
    /// Only hashed, which is how scripts ask whether an entry exists.
    Hashed,
    /// The empty super of `update_dynamic_partitions`, which a device with metadata does not need.
    Spare,
    Value,
}

#[derive(Clone)]
pub struct Call<'a> {
    pub script: &'a Parsed,
    pub expr: &'a Expr,
    pub name: String,
    pub arguments: &'a [Expr],
    pub result: Use,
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

    pub fn place(&self, span: Span) -> Place {
        Place::new(
            &self.file,
            self.source.line(span),
            self.source.bytes(),
            span.range(),
        )
    }

    /// In the order of the text.
    pub fn calls(&self) -> Vec<Call<'_>> {
        let mut calls = Vec::new();
        if let Some(root) = &self.root {
            self.collect(root, Use::Ignored, &mut calls);
        }
        calls
    }

    fn call<'a>(&'a self, expr: &'a Expr, result: Use) -> Option<Call<'a>> {
        match &expr.kind {
            Kind::Group(inner) => self.call(inner, result),
            Kind::Call(arguments) => Some(Call {
                script: self,
                name: String::from_utf8_lossy(&self.source.word(expr.span)).into_owned(),
                expr,
                arguments,
                result,
            }),
            _ => None,
        }
    }

    fn collect<'a>(&'a self, expr: &'a Expr, result: Use, calls: &mut Vec<Call<'a>>) {
        let (name, parts) = match &expr.kind {
            Kind::Literal => return,
            Kind::Group(inner) => return self.collect(inner, result, calls),
            Kind::Not { operand, .. } => {
                let tested = if result == Use::Chooses {
                    result
                } else {
                    Use::Required
                };
                return self.collect(operand, tested, calls);
            }
            Kind::Chain(links) => {
                for (index, link) in links.iter().enumerate() {
                    self.collect(&link.operand, use_in_chain(links, index, result), calls);
                }
                return;
            }
            Kind::If(parts) => (b"ifelse".into(), parts),
            Kind::Call(arguments) => {
                calls.extend(self.call(expr, result));
                (self.source.word(expr.span), arguments)
            }
        };
        for (index, part) in parts.iter().enumerate() {
            let used = match (&*name, index, parts.len()) {
                (b"ifelse", 0, _) => Use::Chooses,
                (b"update_dynamic_partitions", 1, _) => Use::Spare,
                (b"ifelse", _, _) => result,
                (b"assert", _, _) => Use::Required,
                (b"sha1_check", _, 1) => Use::Hashed,
                _ => Use::Value,
            };
            self.collect(part, used, calls);
        }
    }

    /// The value of an expression that is only text.
    fn constant(&self, expr: &Expr) -> Option<Vec<u8>> {
        let is_join = |link: &Link| link.operator == Operator::Join;
        let parts: Option<Vec<_>> = match &expr.kind {
            Kind::Literal => return Some(self.source.word(expr.span).into_owned()),
            Kind::Group(inner) => return self.constant(inner),
            Kind::Chain(links) if links.iter().skip(1).all(is_join) => links
                .iter()
                .map(|link| self.constant(&link.operand))
                .collect(),
            Kind::Call(parts) if *self.source.word(expr.span) == *b"concat" => {
                parts.iter().map(|part| self.constant(part)).collect()
            }
            _ => None,
        };
        Some(parts?.concat())
    }
}

fn use_in_chain(links: &[Link], index: usize, whole: Use) -> Use {
    use Operator::{And, Equal, Join, NotEqual, Or, Then};
    match (
        links[index].operator,
        links.get(index + 1).map(|next| next.operator),
    ) {
        (Equal | NotEqual | Join, _) | (_, Some(Equal | NotEqual | Join)) => Use::Value,
        (_, Some(And | Or)) => Use::Required,
        (_, Some(Then)) => Use::Ignored,
        (_, None) => whole,
    }
}

impl<'a> Call<'a> {
    /// An argument, if it is known.
    pub fn text(&self, index: usize) -> Option<Vec<u8>> {
        self.script.constant(self.arguments.get(index)?)
    }

    /// The known argument of a one-argument call to `function`, if that is what this argument is.
    fn inner_text(&self, index: usize, function: &str) -> Option<Vec<u8>> {
        let inner = self.script.call(self.arguments.get(index)?, Use::Value)?;
        inner
            .text(0)
            .filter(|_| inner.name == function && inner.arguments.len() == 1)
    }

    /// The entry that an argument loads.
    pub fn entry(&self, index: usize) -> Option<Vec<u8>> {
        self.inner_text(index, "package_extract_file")
    }

    /// The dynamic partition that an argument names.
    pub fn logical_partition(&self, index: usize) -> Option<Vec<u8>> {
        let by_path = || {
            Some(
                self.text(index)?
                    .strip_prefix(b"/dev/block/mapper/")?
                    .to_vec(),
            )
        };
        self.inner_text(index, "map_partition").or_else(by_path)
    }

    pub fn is_block_update(&self) -> bool {
        matches!(&*self.name, "block_image_update" | "block_image_verify")
    }

    /// The place of its name.
    pub fn place(&self) -> Place {
        self.script
            .place(self.script.source.word_span(self.expr.span))
    }

    pub fn argument_place(&self, index: usize) -> Place {
        self.script.place(self.arguments[index].span)
    }
}
