//! The evaluator. Functions belong to the [`Host`], and get their arguments unevaluated.

use super::{Expr, Kind, Link, MAX_STRING_SIZE, Operator, Source, Span};

/// A string of bytes, or a blob of the host's own type.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value<Blob> {
    Text(Vec<u8>),
    Blob(Blob),
}

impl<Blob> Value<Blob> {
    pub fn text(text: impl Into<Vec<u8>>) -> Self {
        Self::Text(text.into())
    }

    /// The empty string: the only false value, and the value of a call with nothing to say.
    pub fn empty() -> Self {
        Self::Text(Vec::new())
    }

    pub fn truth(is_true: bool) -> Self {
        Self::text(if is_true { "t" } else { "" })
    }
}

pub struct CallSite<'s> {
    pub name: &'s [u8],
    pub arguments: &'s [Expr],
    pub span: Span,
    /// False when the script throws the result away, and so would not notice a failure.
    pub is_result_used: bool,
}

/// The two sides of an `==` or `!=`, each with its value.
pub struct Comparison<'v> {
    pub sides: [(Span, &'v [u8]); 2],
}

/// What a script runs in.
pub trait Host {
    type Blob;
    /// Ends the script.
    type Abort;

    fn call(&mut self, site: CallSite<'_>) -> Result<Value<Self::Blob>, Self::Abort>;
    /// A blob stands at `span`, where a string is needed.
    fn blob_as_text(&mut self, blob: Self::Blob, span: Span) -> Result<Vec<u8>, Self::Abort>;
    /// The string at `span` would outgrow [`MAX_STRING_SIZE`].
    fn string_too_long(&mut self, span: Span) -> Self::Abort;
    /// Lets the host explain a later abort.
    fn compared(&mut self, _comparison: Comparison<'_>) {}
    /// A `;` was passed, and the value before it thrown away.
    fn statement_ended(&mut self) {}
}

type Evaluated<H> = Result<Value<<H as Host>::Blob>, <H as Host>::Abort>;

pub fn evaluate<H: Host>(
    host: &mut H,
    source: &Source,
    expr: &Expr,
    is_used: bool,
) -> Evaluated<H> {
    match &expr.kind {
        Kind::Literal => Ok(Value::text(source.word(expr.span))),
        Kind::Group(inner) => evaluate(host, source, inner, is_used),
        Kind::Call(arguments) => host.call(CallSite {
            name: &source.word(expr.span),
            arguments,
            span: expr.span,
            is_result_used: is_used,
        }),
        Kind::Not { count, operand } => {
            let is_false = evaluate_text(host, source, operand)?.is_empty();
            Ok(Value::truth(is_false == (count % 2 == 1)))
        }
        Kind::If(parts) => {
            let is_false = evaluate_text(host, source, &parts[0])?.is_empty();
            match parts.get(1 + usize::from(is_false)) {
                Some(branch) => evaluate(host, source, branch, is_used),
                None => Ok(Value::empty()),
            }
        }
        Kind::Chain(links) => evaluate_chain(host, source, links, is_used),
    }
}

pub fn evaluate_text<H: Host>(
    host: &mut H,
    source: &Source,
    expr: &Expr,
) -> Result<Vec<u8>, H::Abort> {
    let value = evaluate(host, source, expr, true)?;
    into_text(host, value, expr.span)
}

fn into_text<H: Host>(
    host: &mut H,
    value: Value<H::Blob>,
    span: Span,
) -> Result<Vec<u8>, H::Abort> {
    match value {
        Value::Text(text) => Ok(text),
        Value::Blob(blob) => host.blob_as_text(blob, span),
    }
}

fn evaluate_chain<H: Host>(
    host: &mut H,
    source: &Source,
    links: &[Link],
    is_used: bool,
) -> Evaluated<H> {
    let (mut value, mut span) = (Value::empty(), Span::default());
    for (index, Link { operator, operand }) in links.iter().enumerate() {
        let next = links.get(index + 1);
        let is_used = next.map_or(is_used, |next| next.operator != Operator::Then);
        if *operator == Operator::Then {
            if index > 0 {
                host.statement_ended();
            }
            (value, span) = (evaluate(host, source, operand, is_used)?, operand.span);
            continue;
        }
        let mut left = into_text(host, value, span)?;
        value = match operator {
            Operator::And if left.is_empty() => Value::Text(left),
            Operator::Or if !left.is_empty() => Value::Text(left),
            Operator::Then | Operator::And | Operator::Or => {
                evaluate(host, source, operand, is_used)?
            }
            Operator::Equal | Operator::NotEqual => {
                let right = evaluate_text(host, source, operand)?;
                let sides = [(span, &left[..]), (operand.span, &right[..])];
                host.compared(Comparison { sides });
                Value::truth((left == right) == (*operator == Operator::Equal))
            }
            Operator::Join => {
                let right = evaluate_text(host, source, operand)?;
                if left.len() + right.len() > MAX_STRING_SIZE
                    || left.try_reserve(right.len()).is_err()
                {
                    return Err(host.string_too_long(operand.span));
                }
                left.extend(right);
                Value::Text(left)
            }
        };
        span = span.to(operand.span);
    }
    Ok(value)
}
